package history

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// snapshotVersion is a snapshot's first number.
const snapshotVersion = 2

// image is a copy of a state that later records do not change. Only what a snapshot holds may be read.
type image struct {
	state
	topics []topic
}

func (s *state) image() *image {
	im := &image{state: *s, topics: make([]topic, 0, len(s.topics))}
	im.forgottenIn, im.writers, im.garbage = maps.Clone(s.forgottenIn), maps.Clone(s.writers), maps.Clone(s.garbage)
	im.keysByAge = slices.Clone(s.keysByAge)
	for t := s.newest; t != nil; t = t.older {
		im.topics = append(im.topics, *t)
	}
	return im
}

// WriteTo writes the image as varints and counted bytes, in the order that readState reads them.
func (im *image) WriteTo(dst io.Writer) (written int64, err error) {
	var buf []byte
	// put writes buf and then numbers, unless an earlier write has failed.
	put := func(numbers ...uint64) {
		buf = varint.Append(buf, numbers...)
		if err == nil {
			_, err = dst.Write(buf)
		}
		written += int64(len(buf))
		buf = buf[:0]
	}
	put(snapshotVersion, im.id, im.serial, uint64(im.time), uint64(im.written), im.forgotten, im.epoch, im.turn, im.accounted, im.term)
	put(uint64(len(im.garbage)))
	put(slices.Sorted(maps.Keys(im.garbage))...)
	put(uint64(len(im.breaks)))
	for _, b := range im.breaks {
		buf = varint.AppendBytes(buf, b.text())
		put(b.Serial, uint64(b.Time))
	}
	put(uint64(len(im.forgottenIn)))
	for g, serial := range im.forgottenIn {
		put(uint64(g), serial)
	}
	put(uint64(len(im.writers)))
	for id, last := range im.writers {
		put(id, last.number, last.seq)
	}
	put(uint64(len(im.keysByAge)))
	for _, k := range im.keysByAge {
		buf = varint.AppendBytes(buf, k.Key[:])
		put(uint64(k.Checksum), k.Epoch, k.Break, k.Offset, k.Serial, uint64(k.Expires))
	}
	put(uint64(len(im.topics)))
	for i := range im.topics {
		t := &im.topics[i]
		buf = appendExtents(t.appendTo(varint.AppendBytes(buf, t.name)), t.extents)
		put(t.last, t.serial, t.floor, t.dropped, uint64(t.droppedAt), uint64(t.expired), t.epoch, t.forgotten, uint64(len(t.removed)))
		for _, r := range t.removed {
			put(r.offset, r.turn)
		}
	}
	return written, err
}

func readState(content io.Reader) (*state, error) {
	r, s := varint.Stream(content), newState()
	if version := r.Number(); !r.Bad && version != snapshotVersion {
		return nil, errors.New("its version is unknown")
	}
	// each reads a count, and then calls read that many times.
	each := func(read func()) {
		for n := r.Number(); n > 0 && !r.Bad; n-- {
			read()
		}
	}
	s.id, s.serial, s.time, s.written = r.Number(), r.Number(), int64(r.Number()), int(r.Number())
	s.forgotten, s.epoch, s.turn, s.accounted, s.term = r.Number(), r.Number(), r.Number(), r.Number(), r.Number()
	each(func() { s.garbage[r.Number()] = struct{}{} })
	each(func() {
		s.breaks = append(s.breaks, Break{Scope: parseScope(r.Text()), Serial: r.Number(), Time: int64(r.Number())})
	})
	each(func() {
		g := Group(r.Number())
		s.forgottenIn[g] = r.Number()
	})
	each(func() {
		id := r.Number()
		s.writers[id] = lastRecord{number: r.Number(), seq: r.Number()}
	})
	each(func() {
		k := new(KeyRecord)
		copy(k.Key[:], r.Bytes())
		k.Checksum, k.Epoch, k.Break = uint32(r.Number()), r.Number(), r.Number()
		k.Offset, k.Serial, k.Expires = r.Number(), r.Number(), int64(r.Number())
		s.remember(k)
	})
	var topics []*topic
	each(func() {
		t := &topic{
			name: r.Text(), Retention: readRetention(r), extents: readExtents(r), last: r.Number(), serial: r.Number(),
			floor: r.Number(), dropped: r.Number(), droppedAt: int64(r.Number()), expired: int64(r.Number()),
			epoch: r.Number(), forgotten: r.Number(),
		}
		each(func() { t.removed = append(t.removed, removal{offset: r.Number(), turn: r.Number()}) })
		topics = append(topics, t)
	})
	if r.Bad {
		return nil, errors.New("it is corrupt or cut short")
	}
	slices.SortFunc(topics, func(a, b *topic) int { return cmp.Compare(a.serial, b.serial) })
	for _, t := range topics {
		s.add(t)
	}
	return s, nil
}
