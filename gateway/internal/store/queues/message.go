package queues

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// Message is one entry of a queue. The store does not interpret Body, and nobody may change it.
type Message struct {
	Queue string
	Nonce uint64 // how many messages precede it in its queue
	Body  []byte

	seq       uint64 // its place in the stream, once stored
	tag       uint64 // random, so that a writer whose answer was lost can tell its own message from a rival's
	tombstone bool   // it has no body, and marks the queue as deleted
	before    end    // the queue's end before this message was appended
	ahead     []link // in the last message of a page: what the reader has learnt of the messages after it
}

// Position is where a reader goes on. One made from a nonce alone costs a search, one from Next does not.
type Position struct {
	Nonce uint64
	after uint64 // the sequence of the message before, or 0 if not known
	ahead []link // later messages, lowest nonce first
}

// Next is the position after m.
func (m *Message) Next() Position { return Position{Nonce: m.Nonce + 1, after: m.seq, ahead: m.ahead} }

// link says where a message is.
type link struct {
	nonce, seq uint64
	offset     uint64 // the bytes in the bodies before it, apart from those of end.unmeasured
	measured   bool
}

// end describes a queue of some length. Each message stores the end that it was appended to.
//
// The links make a skip list that points backwards. They lead to the last message, n, and to those whose nonces are n
// with its lowest bits cleared: for n = 13, to 13, 12, 8 and 0. So any message is a few steps from the last one.
type end struct {
	length uint64
	links  []link // highest nonce first
	// unmeasured is how many of the queue's first messages are stored without linksHeader, as format 1 allows.
	// They have no links, and their sizes are not in bytes.
	unmeasured uint64
	bytes      uint64 // in the bodies of the others
}

// lastSeq is the sequence of the queue's last message. It is 0 if there is none, or if it is not known.
func (e end) lastSeq() uint64 {
	if len(e.links) == 0 {
		return 0
	}
	return e.links[0].seq
}

func (m *Message) link() link {
	return link{nonce: m.Nonce, seq: m.seq, offset: m.before.bytes, measured: m.Nonce >= m.before.unmeasured}
}

// end describes the queue that ends with m.
func (m *Message) end() end {
	own := m.link()
	e := end{length: m.Nonce + 1, links: []link{own}, unmeasured: m.before.unmeasured}
	if !own.measured {
		return e
	}
	e.bytes = own.offset + uint64(len(m.Body))
	for _, l := range m.before.links {
		if lowestBit := l.nonce & -l.nonce; l.nonce == 0 || m.Nonce-l.nonce < lowestBit || !l.measured {
			e.links = append(e.links, l)
		}
	}
	return e
}

// A stored message is its nonce, its tag and the length of its queue's id, big-endian, then that id and the body.
// A tombstone has no data.
//
// The header linksHeader holds uvarints in base64: the end's length, unmeasured and bytes, then three for each link.
// Those are how far its nonce and its offset lie back, and twice its sequence. A link into the same atomic batch, whose
// sequences are not known in advance, has twice its distance plus one instead.
const (
	tagSize         = 8
	queueHeaderSize = 8 + tagSize + 4
	linksHeader     = "Signalbox-Links"

	// inBatch marks a sequence that is only an index into the batch being written.
	inBatch = 1 << 63
)

func (m *Message) size() int { return queueHeaderSize + len(m.Queue) + len(m.Body) }

// encode returns m as the message at index m.seq of a batch.
func (m *Message) encode(st *log.Stream, token string) *nats.Msg {
	var data []byte
	if !m.tombstone {
		data = binary.BigEndian.AppendUint64(make([]byte, 0, m.size()), m.Nonce)
		data = binary.BigEndian.AppendUint64(data, m.tag)
		data = binary.BigEndian.AppendUint32(data, uint32(len(m.Queue)))
		data = append(append(data, m.Queue...), m.Body...)
	}
	e := m.before
	numbers := varint.Append(make([]byte, 0, 64), e.length, e.unmeasured, e.bytes)
	for _, l := range e.links {
		place := 2 * l.seq
		if l.seq >= inBatch {
			place = 2*(m.seq-l.seq) + 1
		}
		numbers = varint.Append(numbers, e.length-l.nonce, e.bytes-l.offset, place)
	}
	msg := st.Message(token, data)
	msg.Header.Set(linksHeader, base64.RawURLEncoding.EncodeToString(numbers))
	return msg
}

func decodeMessage(r log.Record) (*Message, error) {
	m := &Message{seq: r.Seq, tombstone: len(r.Data) == 0}
	linked := m.decodeLinks(r.Header.Get(linksHeader))
	if m.tombstone && linked {
		m.Nonce = m.before.length
		return m, nil
	}
	if len(r.Data) < queueHeaderSize || int(binary.BigEndian.Uint32(r.Data[8+tagSize:])) > len(r.Data)-queueHeaderSize {
		return nil, fmt.Errorf("%w: queue record %d is cut short", store.ErrDamaged, r.Seq)
	}
	rest, idLen := r.Data[queueHeaderSize:], binary.BigEndian.Uint32(r.Data[8+tagSize:])
	m.Queue, m.Body = string(rest[:idLen]), rest[idLen:]
	m.Nonce, m.tag = binary.BigEndian.Uint64(r.Data), binary.BigEndian.Uint64(r.Data[8:])
	if !linked {
		m.before = end{length: m.Nonce, unmeasured: m.Nonce + 1}
		// The condition under which it was stored names its predecessor, unless that was in the same batch.
		if seq, _ := strconv.ParseUint(r.Header.Get(jetstream.ExpectedLastSubjSeqHeader), 10, 64); seq > 0 && m.Nonce > 0 {
			m.before.links = []link{{nonce: m.Nonce - 1, seq: seq}}
		}
	}
	return m, nil
}

func (m *Message) decodeLinks(header string) (ok bool) {
	numbers, err := base64.RawURLEncoding.DecodeString(header)
	r := varint.Reader{Rest: numbers}
	ok = err == nil
	e := end{length: r.Number(), unmeasured: r.Number(), bytes: r.Number()}
	for e.links = make([]link, 0, len(r.Rest)/4); len(r.Rest) > 0; {
		l := link{nonce: e.length - r.Number(), offset: e.bytes - r.Number(), seq: r.Number()}
		if relative := l.seq%2 == 1; relative {
			l.seq = m.seq - l.seq/2
		} else {
			l.seq /= 2
		}
		l.measured = l.nonce >= e.unmeasured
		ok = ok && l.nonce < e.length
		e.links = append(e.links, l)
	}
	m.before = e
	return ok && !r.Bad
}
