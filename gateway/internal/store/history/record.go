package history

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// kind says what a change does, and so which of its fields count.
type kind uint8

const (
	// kindAppend gives the topic count publications, which are the next size bytes of the record's body.
	kindAppend kind = iota
	// kindTick does nothing.
	kindTick
	// kindClear drops all of the topic's publications, and kindDrop those up to offset. The numbering goes on.
	kindClear
	kindDrop
	// kindRemove takes out the publication at offset, which leaves no gap.
	kindRemove
	// kindRetain sets the topic's retention.
	kindRetain
	// kindForget removes a topic that has no publications, if offset is still its newest.
	kindForget
	// kindBreak has a Scope in place of the topic; see Break.
	kindBreak

	// A keeper rewrites publications within a turn. kindBegin starts one, and so ends any other.
	kindBegin
	// kindMove replaces the topic's extents from first to offset, and drops what it has left out at the start.
	kindMove
	// kindEnd says that the pages up to sequence offset are garbage unless a topic has them.
	kindEnd
	// kindSwept says that the garbage from sequence first to offset has been deleted.
	kindSwept

	// kindFence has a term in offset; see Fence.
	kindFence

	kinds
)

// change is one step of the log.
type change struct {
	kind  kind
	topic []byte
	// padded makes the record start one of JetStream's blocks. Trimming the log up to it then leaves nothing older on
	// the disk. It is not stored.
	padded bool

	retention   Retention
	owner       Owner
	count, size int
	keys        []keyed // one for each publication, or none
	term        uint64

	epoch, first, offset uint64 // epoch is the topic's, as the writer knew it
	turn                 uint64
	gone                 Loss
	extents              []extent
}

// Key tells a retry from a new publication.
type Key [12]byte

// keyed is a publication that is stored only if its key is new.
type keyed struct {
	key      Key
	checksum uint32
	size     int
}

// header starts a record's directory, as big-endian numbers. The changes follow.
type header struct {
	Version        uint8
	Writer, Number uint64
	// ID and Seen are the partition that the writer had: its id, and the last record applied.
	ID, Seen uint64
	// Time is the store's clock, in Unix nanoseconds.
	Time    int64
	MaxKeys uint32
}

const (
	recordVersion = 2
	headerSize    = 1 + 5*8 + 4

	// directoryField is the NATS header that holds the directory, in base64. Announcements have it too.
	directoryField = "Signalbox-Changes"
	// maxDirectory keeps that within the 64 KiB that JetStream allows for headers.
	maxDirectory = 40 << 10

	// changeSize, keyedSize and extentSize are the most that each takes in a directory, apart from a topic's name.
	changeSize, keyedSize, extentSize = 72, 24, 96

	// A body starts with a tag, which tells it from another that got the same sequence after NATS lost writes.
	tagSize = 4
)

func (h *header) tag() uint32 { return uint32(h.Writer + h.Number) }

func appendTag(dst []byte, tag uint32) []byte { return binary.BigEndian.AppendUint32(dst, tag) }

func (c *change) appendTo(dst []byte) []byte {
	dst = varint.AppendBytes(append(dst, byte(c.kind)), c.topic)
	dst = c.retention.appendTo(dst)
	if c.kind != kindAppend {
		dst = varint.Append(dst, c.epoch, c.first, c.offset, c.turn, c.gone.Offset, c.gone.Serial, uint64(c.gone.Time))
		return appendExtents(dst, c.extents)
	}
	dst = varint.Append(dst, uint64(c.owner), uint64(c.count), uint64(c.size), c.term, uint64(len(c.keys)))
	for _, k := range c.keys {
		dst = varint.Append(append(dst, k.key[:]...), uint64(k.checksum), uint64(k.size))
	}
	return dst
}

func readChange(r *varint.Reader) (c change, ok bool) {
	c = change{kind: kind(r.Take(1)[0]), topic: r.Bytes(), retention: readRetention(r)}
	if c.kind != kindAppend {
		c.epoch, c.first, c.offset, c.turn = r.Number(), r.Number(), r.Number(), r.Number()
		c.gone = Loss{Offset: r.Number(), Serial: r.Number(), Time: int64(r.Number())}
		c.extents = readExtents(r)
		return c, !r.Bad && c.kind < kinds && (c.kind != kindRetain || c.retention.valid())
	}
	c.owner, c.count, c.size = Owner(r.Number()), int(uint32(r.Number())), int(uint32(r.Number()))
	c.term = r.Number()
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		var k keyed
		copy(k.key[:], r.Take(uint64(len(k.key))))
		k.checksum, k.size = uint32(r.Number()), int(uint32(r.Number()))
		c.keys = append(c.keys, k)
	}
	return c, !r.Bad && c.retention.valid() && c.count > 0 && (c.keys == nil || len(c.keys) == c.count)
}

func (r Retention) valid() bool { return r.Size > 0 && r.TTL > 0 }

func (r Retention) appendTo(dst []byte) []byte {
	return varint.Append(dst, uint64(r.Size), uint64(r.TTL), uint64(r.Pool))
}

func readRetention(r *varint.Reader) Retention {
	return Retention{Size: int(r.Number()), TTL: time.Duration(r.Number()), Pool: PoolID(r.Number())}
}

var errUnreadable = errors.New("the record is unreadable")

// decodeRecord appends the record's changes to dst. It needs no body.
func decodeRecord(dst []change, record log.Record) (h header, changes []change, err error) {
	data, err := base64.RawStdEncoding.DecodeString(record.Header.Get(directoryField))
	if err != nil {
		return h, nil, errUnreadable
	}
	if len(data) > 0 && data[0] == recordVersion+1 {
		return h, nil, fmt.Errorf("%w: a history record has version %d", store.ErrNewerFormat, data[0])
	}
	if _, err := binary.Decode(data, binary.BigEndian, &h); err != nil || h.Version != recordVersion {
		return h, nil, errUnreadable
	}
	for r := (varint.Reader{Rest: data[headerSize:]}); len(r.Rest) > 0; {
		c, ok := readChange(&r)
		if !ok {
			return h, nil, errUnreadable
		}
		dst = append(dst, c)
	}
	return h, dst, nil
}
