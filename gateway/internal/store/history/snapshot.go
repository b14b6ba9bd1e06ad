package history

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// snapshotVersion is a snapshot's first number.
const snapshotVersion = 1

// image is a copy of a state that later records do not change. Only what a snapshot holds may be read.
type image struct {
	state
	topics []topic
}

func (s *state) image() *image {
	im := &image{state: *s, topics: make([]topic, 0, len(s.topics))}
	im.forgottenIn, im.writers, im.keysByAge = maps.Clone(s.forgottenIn), maps.Clone(s.writers), slices.Clone(s.keysByAge)
	for _, t := range s.topics {
		copied := *t
		copied.entries = slices.Clone(t.entries)
		im.topics = append(im.topics, copied)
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
		written, buf = written+int64(len(buf)), buf[:0]
	}
	put(snapshotVersion, im.id, im.serial, im.forgotten, im.epoch, uint64(len(im.forgottenIn)))
	for g, serial := range im.forgottenIn {
		put(uint64(g), serial)
	}
	put(uint64(len(im.writers)))
	for id, last := range im.writers {
		put(id, last.number, last.seq)
	}
	put(uint64(len(im.keysByAge)))
	for _, k := range im.keysByAge {
		buf = varint.AppendBytes(buf, k.key[:])
		put(uint64(k.checksum), k.epoch, k.offset, uint64(k.time))
	}
	put(uint64(len(im.topics)))
	for _, t := range im.topics {
		buf = varint.AppendBytes(buf, t.name)
		put(t.last, t.dropped, t.epoch, t.forgotten, uint64(len(t.entries)))
		for _, e := range t.entries {
			buf = varint.AppendBytes(buf, e.Data)
			put(e.Offset, e.Serial, uint64(e.Time))
		}
	}
	return written, err
}

func readState(content io.Reader) (*state, error) {
	r, s := varint.Stream(content), newState()
	if version := r.Number(); !r.Bad && version != snapshotVersion {
		return nil, errors.New("its version is unknown")
	}
	s.id, s.serial, s.forgotten, s.epoch = r.Number(), r.Number(), r.Number(), r.Number()
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		g := group(r.Number())
		s.forgottenIn[g] = r.Number()
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		id := r.Number()
		s.writers[id] = lastRecord{number: r.Number(), seq: r.Number()}
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		k := new(keyRecord)
		copy(k.key[:], r.Bytes())
		k.checksum, k.epoch, k.offset, k.time = uint32(r.Number()), r.Number(), r.Number(), int64(r.Number())
		s.remember(k)
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		t := &topic{name: r.Text(), last: r.Number(), dropped: r.Number(), epoch: r.Number(), forgotten: r.Number()}
		s.add(t)
		for n := r.Number(); n > 0 && !r.Bad; n-- {
			s.push(t, Entry{Data: bytes.Clone(r.Bytes()), Offset: r.Number(), Serial: r.Number(), Time: int64(r.Number())})
		}
	}
	if r.Bad {
		return nil, errors.New("it is corrupt or cut short")
	}
	return s, nil
}
