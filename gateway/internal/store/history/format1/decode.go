package format1

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// version starts each record and each snapshot.
const version = 1

const (
	kindAppend = iota
	kindAppendOnce
	kindClear
	kindTick
)

// header starts a record, as big-endian numbers. ID and Seen are the history's id and position as the writer had them.
type header struct {
	Version                   uint8
	Writer, Number, ID, Seen  uint64
	Time, Size, TTL, MaxBytes int64
}

type record struct {
	header
	changes []change
}

type change struct {
	kind        byte
	key         [12]byte
	checksum    uint32
	topic, data []byte
}

// decodeRecord returns nil if data is unreadable.
func decodeRecord(data []byte) *record {
	r := new(record)
	size, err := binary.Decode(data, binary.BigEndian, &r.header)
	if err != nil || r.Version != version || min(r.Size, r.TTL, r.MaxBytes) < 1 {
		return nil
	}
	for in := (varint.Reader{Rest: data[size:]}); len(in.Rest) > 0; {
		c := change{kind: in.Take(1)[0]}
		if c.kind == kindAppendOnce {
			var checksum [4]byte
			copy(c.key[:], in.Take(uint64(len(c.key))))
			copy(checksum[:], in.Take(uint64(len(checksum))))
			c.checksum = binary.BigEndian.Uint32(checksum[:])
		}
		c.topic, c.data = in.Bytes(), in.Bytes()
		if in.Bad || c.kind > kindTick {
			return nil
		}
		r.changes = append(r.changes, c)
	}
	return r
}

func decodeSnapshot(content io.Reader) (*History, error) {
	r, h := varint.Stream(content), newHistory()
	if first := r.Number(); !r.Bad && first != version {
		return nil, errors.New("its version is unknown")
	}
	h.ID, h.Serial, h.Forgotten, h.Epoch = r.Number(), r.Number(), r.Number(), r.Number()
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		group := uint16(r.Number())
		h.ForgottenIn[group] = r.Number()
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		writer := r.Number()
		h.writers[writer] = lastRecord{number: r.Number(), seq: r.Number()}
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		k := new(Key)
		copy(k.Key[:], r.Bytes())
		k.Checksum, k.Epoch, k.Offset, k.Time = uint32(r.Number()), r.Number(), r.Number(), int64(r.Number())
		h.remember(k)
	}
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		t := &Topic{Name: r.Text(), Offset: r.Number(), Dropped: r.Number(), Epoch: r.Number(), Forgotten: r.Number()}
		h.add(t)
		for n := r.Number(); n > 0 && !r.Bad; n-- {
			h.push(t, Entry{Data: bytes.Clone(r.Bytes()), Offset: r.Number(), Serial: r.Number(), Time: int64(r.Number())})
		}
	}
	if r.Bad {
		return nil, errors.New("it is corrupt or cut short")
	}
	return h, nil
}
