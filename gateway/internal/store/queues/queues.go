// Package queues stores Seed's queues.
package queues

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// DefaultMax bounds the number of queues. NATS keeps an index entry in memory for each.
const DefaultMax = 1_000_000

// Message is one entry of a queue. The store does not interpret Body, and nobody may change it.
type Message struct {
	Queue string
	Nonce uint64 // how many messages precede it in its queue
	Body  []byte

	seq uint64 // its place in the stream, once stored
	tag uint64 // random, so that a writer whose answer was lost can tell its own message from a rival's
}

// Position is where a reader goes on. One made from a nonce alone costs a search, one from Next does not.
type Position struct {
	Nonce uint64
	after uint64 // the sequence of the message before, or 0 if not known
}

// Next is the position after m.
func (m *Message) Next() Position { return Position{Nonce: m.Nonce + 1, after: m.seq} }

// A stored message is its nonce, its tag and the length of its queue's id, big-endian, then that id and the body.
const (
	tagSize    = 8
	headerSize = 8 + tagSize + 4
)

func (m *Message) size() int { return headerSize + len(m.Queue) + len(m.Body) }

func (m *Message) encode() []byte {
	data := make([]byte, 0, m.size())
	data = binary.BigEndian.AppendUint64(data, m.Nonce)
	data = binary.BigEndian.AppendUint64(data, m.tag)
	data = binary.BigEndian.AppendUint32(data, uint32(len(m.Queue)))
	return append(append(data, m.Queue...), m.Body...)
}

func decodeMessage(msg log.Record) (*Message, error) {
	if len(msg.Data) >= headerSize {
		rest, idLen := msg.Data[headerSize:], int(binary.BigEndian.Uint32(msg.Data[8+tagSize:]))
		if idLen <= len(rest) {
			return &Message{
				Queue: string(rest[:idLen]), Nonce: binary.BigEndian.Uint64(msg.Data), Body: rest[idLen:],
				seq: msg.Seq, tag: binary.BigEndian.Uint64(msg.Data[8:]),
			}, nil
		}
	}
	return nil, fmt.Errorf("%w: queue record %d is cut short", store.ErrDamaged, msg.Seq)
}

// Queues are append-only logs, shared by all nodes: one subject each, in one stream. A queue that nobody writes or
// watches has no state here. The methods are safe for concurrent use.
type Queues struct {
	store    *store.Store
	stream   *log.Stream
	writer   *writer
	watchers *watchers
}

// Open opens the queues, which close with the store. maxQueues bounds their number; 0 means [DefaultMax].
func Open(ctx context.Context, s *store.Store, maxQueues int) (*Queues, error) {
	st, err := log.Open(ctx, s, "queues", jetstream.StreamConfig{
		RePublish: &jetstream.RePublish{Source: s.Prefix + ".queues.>", Destination: s.Prefix + ".appended.>"},
	})
	if err != nil {
		return nil, err
	}
	if err := st.ForbidHoles(); err != nil {
		return nil, err
	}
	q := &Queues{store: s, stream: st, watchers: &watchers{store: s, stream: st}}
	s.OnClose(q.watchers.close)
	q.writer = startWriter(q, maxQueues)
	s.OnClose(q.writer.close)
	return q, nil
}

// length returns the number of messages in a queue, counting every append that was acknowledged on any node.
func (q *Queues) length(ctx context.Context, queue string) (length uint64, err error) {
	err = q.store.Retry(ctx, func(ctx context.Context) error {
		end, err := q.end(ctx, queue)
		length = end.Nonce
		return err
	})
	return length, err
}

// end returns the position after a queue's last message.
func (q *Queues) end(ctx context.Context, queue string) (Position, error) {
	last, err := q.last(ctx, queue)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Position{}, nil
	case err != nil:
		return Position{}, err
	}
	return last.Next(), nil
}

func (q *Queues) last(ctx context.Context, queue string) (*Message, error) {
	msg, count, err := q.stream.LastIntact(ctx, log.Token(queue))
	if err != nil {
		return nil, err
	}
	last, err := decodeMessage(msg)
	if err == nil && last.Nonce+1 < count {
		return nil, errMissingMessage(count - 1)
	}
	return last, err
}

// Read returns consecutive messages from a position on: at least one, none from nonce end on, and no more once they
// have reached about size bytes. The caller must know the queue to be at least end long, and from to be before end.
func (q *Queues) Read(ctx context.Context, queue string, from Position, end uint64, size int) (msgs []*Message, err error) {
	err = q.store.Retry(ctx, func(ctx context.Context) error {
		if from.Nonce > 0 && from.after == 0 {
			first, err := q.find(ctx, queue, from.Nonce)
			msgs = []*Message{first}
			return err
		}
		page, err := q.stream.Scan(ctx, log.Token(queue), from.after+1, int(min(end-from.Nonce, log.PageRecords)), size)
		if err != nil {
			return err
		}
		msgs = make([]*Message, 0, len(page))
		for _, msg := range page {
			m, err := decodeMessage(msg)
			if err != nil || m.Nonce != from.Nonce+uint64(len(msgs)) {
				break
			}
			msgs = append(msgs, m)
		}
		if len(msgs) == 0 {
			return errMissingMessage(from.Nonce)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return msgs, nil
}

// errMissingMessage does not name the queue: its id is a secret, and errors are logged.
func errMissingMessage(nonce uint64) error {
	return fmt.Errorf("%w: message %d of the queue is unreadable", store.ErrDamaged, nonce)
}

// find returns a message that is known to exist, by bisecting the stream's sequences.
func (q *Queues) find(ctx context.Context, queue string, nonce uint64) (*Message, error) {
	subject := q.stream.Root + log.Token(queue)
	low, high := nonce+1, uint64(math.MaxUint64)
	probe, err := q.last(ctx, queue)
	for err == nil && probe.Nonce != nonce {
		// Every message between the probe and the one sought takes a sequence of its own.
		if probe.Nonce < nonce {
			low = probe.seq + (nonce - probe.Nonce)
		} else {
			high = min(high, probe.seq-(probe.Nonce-nonce))
		}
		if low > high || high == math.MaxUint64 {
			return nil, errMissingMessage(nonce)
		}
		middle := low + (high-low)/2
		var msg log.Record
		if msg, err = q.stream.Get(ctx, log.Query{Seq: middle, NextFor: subject}); err == nil {
			probe, err = decodeMessage(msg)
		}
		if err == nil && probe.Nonce > nonce {
			high = middle - 1
		}
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil, errMissingMessage(nonce)
	}
	return probe, err
}

// Each calls visit for every message that was stored before the call, in the order stored, and stops at its first error.
func (q *Queues) Each(ctx context.Context, visit func(*Message) error) error {
	state, err := q.stream.State(ctx)
	if err != nil {
		return err
	}
	var count uint64
	err = q.stream.Each(ctx, log.Everything, 1, state.LastSeq, func(msg log.Record) error {
		m, err := decodeMessage(msg)
		if err != nil {
			return err
		}
		count++
		return visit(m)
	})
	if err == nil && count < state.Msgs {
		return fmt.Errorf("%w: only %d of %d queue messages are readable", store.ErrDamaged, count, state.Msgs)
	}
	return err
}

// Empty reports whether no queue holds a message.
func (q *Queues) Empty(ctx context.Context) (bool, error) {
	state, err := q.stream.State(ctx)
	return state.Msgs == 0, err
}
