package history

import (
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// Entry is one stored publication. Nobody may change Data.
type Entry struct {
	// Offset counts the publications of the entry's topic. Serial orders those of its partition.
	Offset, Serial uint64
	// Time is in Unix nanoseconds, and never decreases within a topic.
	Time int64
	Data []byte
}

// Place is where a publication stands.
type Place struct{ Offset, Serial uint64 }

func (e Entry) place() Place { return Place{e.Offset, e.Serial} }

// Loss is the newest of some publications that are no longer kept. The zero Loss is none.
type Loss struct {
	Offset, Serial uint64
	Time           int64
}

func (l Loss) orLater(other Loss) Loss {
	return Loss{max(l.Offset, other.Offset), max(l.Serial, other.Serial), max(l.Time, other.Time)}
}

// Owner stands for the user who made a publication. 0 is nobody.
type Owner uint64

// entryOverhead is what a publication counts towards its pool besides its bytes.
const entryOverhead = 64

// A level says where an extent is.
type level uint8

const (
	inLog level = iota
	// Small extents of many topics share a page. Those from the log come to firstTier, and each merge takes them one higher.
	firstTier

	lastTier level = 8
	// large is for an extent that is merged no further.
	large level = 9
	// nowhere is for publications that the store has lost.
	nowhere level = 10
)

// extent says where some neighbouring publications of one topic are: in a range of bytes of one message. It is the unit
// of the index, and never changes.
//
// In the log, each publication there is its data after its length. In a page, the differences of its offset, serial and
// time from those of the one before come first.
type extent struct {
	seq uint64 // of the message
	// These are of the newest publication.
	last, serial uint64
	time         int64

	owner Owner  // of most of the bytes
	owned uint32 // how many that is

	tag, start, size uint32
	pageSize         uint32 // the bytes that all extents had in its page when that was written
	span             uint32 // how many offsets it covers, removed ones included
	age              uint32 // seconds from the oldest publication to the newest, rounded up
	level            level
}

// message names a record or a page.
type message struct {
	partition int
	inLog     bool
	seq       uint64
	tag       uint32
}

func (p *Partition) messageOf(e *extent) message {
	return message{p.Index, e.level == inLog, e.seq, e.tag}
}

func (e *extent) first() uint64 { return e.last - uint64(e.span) + 1 }

func (e *extent) place() Place { return Place{e.last, e.serial} }

func (e *extent) loss() Loss { return Loss{e.last, e.serial, e.time} }

func (e *extent) inPage() bool { return e.level != inLog && e.level != nowhere }

// oldest is no later than the time of the first publication.
func (e *extent) oldest() int64 { return e.time - int64(e.age)*int64(time.Second) }

// kept returns how many of the offsets are above floor.
func (e *extent) kept(floor uint64) int { return int(min(uint64(e.span), e.last-min(floor, e.last))) }

// cost returns what the offsets above floor count towards a pool. It takes all publications to be of one size.
func (e *extent) cost(floor uint64) int {
	kept := e.kept(floor)
	return int(e.size)*kept/int(e.span) + kept*entryOverhead
}

// decode appends the publications in content, which is the extent's range of its message. They point into content.
func (e *extent) decode(dst []Entry, content []byte) (entries []Entry, ok bool) {
	var entry Entry
	if e.level == inLog {
		entry = Entry{Offset: e.last - uint64(e.span), Serial: e.serial - uint64(e.span), Time: e.time}
	}
	r := varint.Reader{Rest: content}
	for len(r.Rest) > 0 {
		if e.level == inLog {
			entry.Offset++
			entry.Serial++
		} else {
			entry.Offset += r.Number()
			entry.Serial += r.Number()
			entry.Time += int64(r.Number())
		}
		entry.Data = r.Bytes()
		dst = append(dst, entry)
	}
	return dst, !r.Bad && entry.place() == e.place()
}

// appendEntry appends a publication in a page's form.
func appendEntry(dst []byte, e, before Entry) []byte {
	dst = varint.Append(dst, e.Offset-before.Offset, e.Serial-before.Serial, uint64(e.Time-before.Time))
	return varint.AppendBytes(dst, e.Data)
}

func appendExtents(dst []byte, extents []extent) []byte {
	dst = varint.Append(dst, uint64(len(extents)))
	for i := range extents {
		e := &extents[i]
		dst = varint.Append(dst, e.seq, e.last, e.serial, uint64(e.time), uint64(e.owner), uint64(e.owned),
			uint64(e.tag), uint64(e.start), uint64(e.size), uint64(e.pageSize), uint64(e.span), uint64(e.age), uint64(e.level))
	}
	return dst
}

func readExtents(r *varint.Reader) (extents []extent) {
	for n := r.Number(); n > 0 && !r.Bad; n-- {
		e := extent{
			seq: r.Number(), last: r.Number(), serial: r.Number(), time: int64(r.Number()),
			owner: Owner(r.Number()), owned: uint32(r.Number()),
			tag: uint32(r.Number()), start: uint32(r.Number()), size: uint32(r.Number()), pageSize: uint32(r.Number()),
			span: uint32(r.Number()), age: uint32(r.Number()), level: level(r.Number()),
		}
		if e.span == 0 || e.level > nowhere {
			r.Rest, r.Bad = nil, true
		}
		extents = append(extents, e)
	}
	return extents
}
