package history

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// Kind says what a Change does.
type Kind uint8

// The kinds of change.
const (
	// Append adds Data to the topic.
	Append Kind = iota
	// AppendOnce is Append unless a change with the same Key is remembered.
	AppendOnce
	// Clear drops the topic's publications. Its numbering goes on.
	Clear
	kindTick
)

// Key tells a retry from a new publication.
type Key [12]byte

// Change is one step of the log.
type Change struct {
	Kind  Kind
	Topic []byte
	Data  []byte

	// These are for AppendOnce. Checksum stands for the content, which a retry must repeat.
	Key      Key
	Checksum uint32
}

// recordVersion is a record's first byte.
const recordVersion = 1

// header starts a record, as big-endian numbers. The changes follow.
type header struct {
	Version        uint8
	Writer, Number uint64
	// ID and Seen are the history that the writer had: its id, and the last record applied.
	ID, Seen uint64
	// Time is the writer's clock, in Unix nanoseconds.
	Time                int64
	Size, TTL, MaxBytes int64
}

const (
	headerSize   = 1 + 8*8
	checksumSize = 4
)

// maxSize is the most bytes that appendTo adds.
func (c *Change) maxSize() int {
	return 1 + len(c.Key) + checksumSize + 2*binary.MaxVarintLen32 + len(c.Topic) + len(c.Data)
}

func (c *Change) appendTo(dst []byte) []byte {
	dst = append(dst, byte(c.Kind))
	if c.Kind == AppendOnce {
		dst = binary.BigEndian.AppendUint32(append(dst, c.Key[:]...), c.Checksum)
	}
	return varint.AppendBytes(varint.AppendBytes(dst, c.Topic), c.Data)
}

var errUnreadable = errors.New("the record is unreadable")

// decodeRecord appends the record's changes to dst. They point into data.
func decodeRecord(dst []Change, data []byte) (h header, changes []Change, err error) {
	if len(data) > 0 && data[0] == recordVersion+1 {
		return h, nil, fmt.Errorf("%w: a history record has version %d", store.ErrNewerFormat, data[0])
	}
	if _, err := binary.Decode(data, binary.BigEndian, &h); err != nil || h.Version != recordVersion || min(h.Size, h.TTL, h.MaxBytes) < 1 {
		return h, nil, errUnreadable
	}
	for r := (varint.Reader{Rest: data[headerSize:]}); len(r.Rest) > 0; {
		c := Change{Kind: Kind(r.Take(1)[0])}
		if c.Kind == AppendOnce {
			var checksum [checksumSize]byte
			copy(c.Key[:], r.Take(uint64(len(c.Key))))
			copy(checksum[:], r.Take(checksumSize))
			c.Checksum = binary.BigEndian.Uint32(checksum[:])
		}
		c.Topic, c.Data = r.Bytes(), r.Bytes()
		if r.Bad || c.Kind > kindTick {
			return h, nil, errUnreadable
		}
		dst = append(dst, c)
	}
	return h, dst, nil
}
