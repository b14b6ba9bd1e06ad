package history

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// recordBytes is the size at which a record takes no more changes. Beyond 256 KiB, JetStream's buffer for it has 1 MiB.
	recordBytes = 255 << 10
	// A record of publications waits for crowdedPause for each extent that the log has beyond crowdedLog, and for
	// longestPause at most. That lets the keeper catch up before the index grows large.
	crowdedLog                 = maxLogExtents + maxLogExtents/8
	crowdedPause, longestPause = 2 * time.Microsecond, 250 * time.Millisecond
)

// batch is one record on its way.
type batch struct {
	queued  []queuedChange
	number  uint64
	body    []byte
	applied chan struct{}
}

// writer turns a node's changes to one partition into records, one at a time.
type writer struct {
	partition  *Partition
	queue      queue
	id         uint64
	stopped    chan struct{}
	maxPayload atomic.Int64          // NATS's, copied because asking for it can block
	inFlight   atomic.Pointer[batch] // whoever takes the batch out of here decides its outcome
	seen       atomic.Uint64         // overrides the next header's Seen if it is above the state's position

	// Owned by the goroutine.
	number uint64
	// mark holds the last record written to an embedded store. If the log ends earlier at the next start, a power cut
	// has taken records.
	mark *store.Mark
}

func newWriter(p *Partition) (w *writer, err error) {
	h := p.history
	w = &writer{partition: p, id: rand.Uint64(), stopped: make(chan struct{})}
	w.queue = queue{maxBytes: int64(h.opts.MaxWaitingBytes), bytes: &h.waiting, wake: make(chan struct{}, 1), lanes: map[string]*lane{}}
	w.maxPayload.Store(int64(h.store.MaxPayload()))
	w.mark, err = h.store.OpenMark(p.streams.Log.Name+".written", 0)
	w.seen.Store(w.mark.Value())
	return w, err
}

// run writes until the queue has been closed and is empty, or ctx ends.
func (w *writer) run(ctx context.Context) {
	defer close(w.stopped)
	for ctx.Err() == nil {
		queued, closed := w.queue.take(w.newFit())
		switch {
		case len(queued) > 0:
			w.commit(ctx, queued)
		case closed:
			return
		default:
			select {
			case <-w.queue.wake:
			case <-ctx.Done():
			}
		}
	}
	w.queue.close()
	fail(w.queue.takeAll(), store.ErrClosing)
}

func fail(queued []queuedChange, err error) {
	for i := range queued {
		queued[i].finish(Result{}, err)
	}
}

// inHeader returns what size bytes of a directory take in a message.
func inHeader(size int) int { return base64.RawStdEncoding.EncodedLen(size) }

// newFit returns a function that admits changes for as long as they make one message. It always admits the first.
func (w *writer) newFit() func(c, before *queuedChange) bool {
	room := min(recordBytes, int(w.maxPayload.Load()))
	directory, body := headerSize, tagSize
	return func(c, before *queuedChange) bool {
		first := directory == headerSize
		directory += len(c.encoded)
		if c.grows() {
			body += binary.MaxVarintLen32 + len(c.Data)
		}
		if c.grows() && !c.continues(before) {
			directory += len(c.lane.topic) + changeSize
		}
		if c.Keyed {
			directory += keyedSize
		}
		return first || directory <= maxDirectory && inHeader(directory)+body <= room
	}
}

// continues reports whether a publication can share one change with the one before.
func (c *queuedChange) continues(before *queuedChange) bool {
	return before != nil && c.lane == before.lane && c.Retention == before.Retention && c.Owner == before.Owner &&
		c.Keyed == before.Keyed && c.Term == before.Term
}

// encode returns a record's directory and body.
func encode(h *header, rules *Rules, queued []queuedChange) (directory, body []byte) {
	size := 0
	for i := range queued {
		size += binary.MaxVarintLen32 + len(queued[i].Data)
	}
	directory, _ = binary.Append(make([]byte, 0, headerSize+2*changeSize), binary.BigEndian, h) // it holds only numbers
	body = appendTag(make([]byte, 0, tagSize+size), h.tag())
	var c change
	for i := range queued {
		q := &queued[i]
		if !q.grows() {
			directory = append(directory, q.encoded...)
			continue
		}
		start := len(body)
		body = varint.AppendBytes(body, q.Data)
		q.Data = nil
		c.count++
		c.size += len(body) - start
		if q.Keyed {
			c.keys = append(c.keys, keyed{q.Key, q.Checksum, len(body) - start})
		}
		if i+1 == len(queued) || !queued[i+1].continues(q) {
			c.topic, c.retention, c.owner = append(c.topic[:0], q.lane.topic...), rules.retentionOf(q.lane.topic, q.Retention), q.Owner
			c.term = q.Term
			directory = c.appendTo(directory)
			c = change{topic: c.topic, keys: c.keys[:0]}
		}
	}
	return directory, body
}

// commit writes one record. Unless the applier has claimed it, commit gives its changes their error.
func (w *writer) commit(ctx context.Context, queued []queuedChange) {
	w.number++
	b := &batch{queued: queued, number: w.number, applied: make(chan struct{})}
	err := w.prepare(ctx, queued[0].grows())
	if err == nil {
		err = w.write(ctx, b)
		if !w.inFlight.CompareAndSwap(b, nil) {
			<-b.applied
			return
		}
	}
	switch {
	case ctx.Err() != nil:
		err = store.ErrClosing
	case errors.Is(err, store.ErrUnavailable) && !errors.Is(err, log.ErrUnconfirmed):
		// What waits has waited through the same outage, and would otherwise time out one record after another.
		queued = append(queued, w.queue.takeAll()...)
	}
	fail(queued, cmp.Or(err, log.ErrUnconfirmed)) // if a reload took the record in, its offsets are not known
}

// prepare makes sure that the node will see its own record in the log.
func (w *writer) prepare(ctx context.Context, grows bool) error {
	p := w.partition
	var excess int
	p.view(func(s *state) { excess = s.logExtents - crowdedLog })
	if grows {
		p.history.keeper.noteWrite()
	}
	if grows && excess > 0 {
		wait.Sleep(ctx, min(time.Duration(excess)*crowdedPause, longestPause))
	}
	if w.seen.Load() != 0 { // a log that is rewound cannot be caught up with
		p.rouse(false)
		return nil
	}
	return p.follow(ctx)
}

// write stores b, and returns when this node has got as far in the log.
func (w *writer) write(ctx context.Context, b *batch) error {
	p := w.partition
	w.maxPayload.Store(int64(p.history.store.MaxPayload()))
	rules := p.history.rules.Load()
	h := header{Version: recordVersion, Writer: w.id, Number: b.number, Time: p.now(), MaxKeys: uint32(rules.MaxKeys)}
	p.view(func(s *state) { h.ID, h.Seen = s.id, max(s.position, w.seen.Load()) })
	record := log.Append{Stream: p.streams.Log, Reserved: !b.queued[0].grows()} // a full store can still expire and clear
	directory, body := encode(&h, rules, b.queued)
	if slices.ContainsFunc(b.queued, func(c queuedChange) bool { return c.padded }) {
		body = padded(body, min(log.SmallBlock, int(w.maxPayload.Load()))-inHeader(len(directory)))
	}
	b.body = body
	w.inFlight.Store(b)
	seq, err := record.Send(ctx, func() []*nats.Msg {
		msg := p.streams.Log.Message(log.Announced, body)
		msg.Header.Set(directoryField, base64.RawStdEncoding.EncodeToString(directory))
		return []*nats.Msg{msg}
	})
	if err != nil {
		return err
	}
	w.mark.Set(seq)
	w.seen.Store(0)
	if seq <= h.Seen {
		return p.rewind(ctx, seq)
	}
	select {
	case <-b.applied:
		return nil
	case <-time.After(log.AnnouncementDelay):
		return p.follower.CatchUp(ctx, seq)
	}
}

// claim returns the batch in flight if h is its header. The caller then owes its changes their results.
func (w *writer) claim(h *header) *batch {
	b := w.inFlight.Load()
	if b == nil || h.Writer != w.id || h.Number != b.number || !w.inFlight.CompareAndSwap(b, nil) {
		return nil
	}
	return b
}
