package history

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"slices"
)

// snapshotVersion is a snapshot's first number.
const snapshotVersion = 1

// image is a copy of a state that later records do not change.
type image struct {
	id, serial, forgotten, epoch uint64

	forgottenIn map[group]uint64
	topics      []topic
	writers     map[uint64]lastRecord
	keys        []*keyRecord
}

func (s *state) image() *image {
	im := &image{
		id: s.id, serial: s.serial, forgotten: s.forgotten, epoch: s.epoch, forgottenIn: maps.Clone(s.forgottenIn),
		topics: make([]topic, 0, len(s.topics)), writers: maps.Clone(s.writers), keys: slices.Clone(s.keysByAge),
	}
	for _, t := range s.topics {
		copied := *t
		copied.entries = slices.Clone(t.entries)
		im.topics = append(im.topics, copied)
	}
	return im
}

// WriteTo writes the image as varints and counted bytes, in the order that readState reads them.
func (im *image) WriteTo(dst io.Writer) (int64, error) {
	w := &encoder{dst: dst}
	w.numbers(snapshotVersion, im.id, im.serial, im.forgotten, im.epoch, uint64(len(im.forgottenIn)))
	for g, serial := range im.forgottenIn {
		w.numbers(uint64(g), serial)
	}
	w.numbers(uint64(len(im.writers)))
	for id, last := range im.writers {
		w.numbers(id, last.number, last.seq)
	}
	w.numbers(uint64(len(im.keys)))
	for _, k := range im.keys {
		w.buf = appendBytes(w.buf, k.key[:])
		w.numbers(uint64(k.checksum), k.epoch, k.offset, uint64(k.time))
	}
	w.numbers(uint64(len(im.topics)))
	for _, t := range im.topics {
		w.buf = appendBytes(w.buf, t.name)
		w.numbers(t.last, t.dropped, t.epoch, t.forgotten, uint64(len(t.entries)))
		for _, e := range t.entries {
			w.buf = appendBytes(w.buf, e.Data)
			w.numbers(e.Offset, e.Serial, uint64(e.Time))
		}
	}
	w.flush()
	return w.written, w.err
}

func readState(content io.Reader) (*state, error) {
	r, s := &decoder{src: bufio.NewReader(content)}, newState()
	if version := r.number(); r.err == nil && version != snapshotVersion {
		return nil, errors.New("its version is unknown")
	}
	s.id, s.serial, s.forgotten, s.epoch = r.number(), r.number(), r.number(), r.number()
	for n := r.number(); n > 0 && r.err == nil; n-- {
		g := group(r.number())
		s.forgottenIn[g] = r.number()
	}
	for n := r.number(); n > 0 && r.err == nil; n-- {
		id := r.number()
		s.writers[id] = lastRecord{number: r.number(), seq: r.number()}
	}
	for n := r.number(); n > 0 && r.err == nil; n-- {
		k := new(keyRecord)
		copy(k.key[:], r.bytes())
		k.checksum, k.epoch, k.offset, k.time = uint32(r.number()), r.number(), r.number(), int64(r.number())
		s.remember(k)
	}
	for n := r.number(); n > 0 && r.err == nil; n-- {
		t := &topic{name: string(r.bytes()), last: r.number(), dropped: r.number(), epoch: r.number(), forgotten: r.number()}
		s.add(t)
		for n := r.number(); n > 0 && r.err == nil; n-- {
			s.push(t, Entry{Data: r.bytes(), Offset: r.number(), Serial: r.number(), Time: int64(r.number())})
		}
	}
	return s, r.err
}

// encoder keeps its first error.
type encoder struct {
	dst     io.Writer
	buf     []byte
	written int64
	err     error
}

func (w *encoder) numbers(values ...uint64) {
	for _, value := range values {
		w.buf = binary.AppendUvarint(w.buf, value)
	}
	if len(w.buf) >= 64<<10 {
		w.flush()
	}
}

func (w *encoder) flush() {
	if w.err == nil {
		_, w.err = w.dst.Write(w.buf)
	}
	w.written, w.buf = w.written+int64(len(w.buf)), w.buf[:0]
}

// decoder keeps its first error.
type decoder struct {
	src *bufio.Reader
	err error
}

func (r *decoder) number() uint64 {
	value, err := binary.ReadUvarint(r.src)
	r.err = cmp.Or(r.err, err)
	return value
}

func (r *decoder) bytes() []byte {
	const longest = 1 << 30 // far beyond what NATS can carry
	size := r.number()
	if size > longest || r.err != nil {
		r.err = cmp.Or(r.err, errUnreadable)
		return nil
	}
	data := make([]byte, size)
	_, r.err = io.ReadFull(r.src, data)
	return data
}
