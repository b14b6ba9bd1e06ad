package history

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// batchBytes is the size at which a batch takes no more changes.
	batchBytes = 256 << 10
	// chunkBytes is how much room is made at once for changes that wait.
	chunkBytes = 32 << 10
	// closeGrace is how long the changes that wait may take when the store closes.
	closeGrace = 3 * time.Second
)

var (
	// ErrBusy is for a change beyond Options.MaxWaitingBytes.
	ErrBusy = errors.New("too many changes are waiting")
	// ErrTooLarge is for a publication that the history could never hold.
	ErrTooLarge = errors.New("the publication is too large for the history")
)

// queuedChange is a call of Submit.
type queuedChange struct {
	encoded []byte
	grows   bool // it is a publication
	done    func(Result, error)
}

// batch is one record on its way.
type batch struct {
	changes []queuedChange
	number  uint64
	applied chan struct{}
}

// writer turns a node's changes into records.
type writer struct {
	*log.Writer[queuedChange]
	log        *Log
	id         uint64
	maxPayload atomic.Int64          // NATS's, copied because asking for it can block
	inFlight   atomic.Pointer[batch] // whoever takes the batch out of here decides its outcome
	seen       atomic.Uint64         // overrides the next header's Seen if it is above the state's position
	room       []byte                // for the next changes, so that they allocate nothing; used only within Submit

	// Owned by the goroutine.
	number uint64
	// mark holds the last record written to an embedded store. If the log ends earlier at the next start, a power cut
	// has taken records.
	mark *store.Mark
}

func newWriter(l *Log) (w *writer, err error) {
	w = &writer{log: l, id: rand.Uint64()}
	w.Writer = log.NewWriter(log.WriteRules[queuedChange]{
		Commit: w.commit, Finish: queuedChange.finish, MaxBytes: l.opts.MaxWaitingBytes, Full: ErrBusy, Fit: w.fit,
		Outage: func(err error) bool {
			return errors.Is(err, store.ErrUnavailable) && !errors.Is(err, log.ErrUnconfirmed)
		},
	})
	w.maxPayload.Store(int64(l.store.MaxPayload()))
	w.mark, err = l.store.OpenMark(l.streams.Log.Name+".written", 0)
	w.seen.Store(w.mark.Value())
	return w, err
}

// Submit stores a change, and keeps nothing of c. Changes take effect in the order of the calls, and those that wait
// together share one write.
//
// Unless Submit returns an error it calls done, if that is not nil, once: after the Observer has been told, or after a
// failure. done must not block. A change that fails with store.ErrUnavailable may still take effect, but not after a
// later one.
func (l *Log) Submit(c Change, done func(Result, error)) error {
	if err := l.checkSize(&c); err != nil {
		return err
	}
	w := l.writer
	return w.Submit(len(c.Topic)+len(c.Data)+entryOverhead, func() (queuedChange, error) {
		if size := c.maxSize(); cap(w.room) < size {
			w.room = make([]byte, 0, max(size, chunkBytes))
		}
		encoded := c.appendTo(w.room)
		w.room = encoded[len(encoded):]
		return queuedChange{encoded: encoded, grows: c.Kind == Append || c.Kind == AppendOnce, done: done}, nil
	})
}

// fit keeps a record within one message, and publications apart from what a full store must still take.
func (w *writer) fit(waiting []queuedChange) int {
	room := min(batchBytes, int(w.maxPayload.Load())) - headerSize
	for i, c := range waiting {
		room -= len(c.encoded)
		if i > 0 && (room < 0 || c.grows != waiting[0].grows) {
			return i
		}
	}
	return len(waiting)
}

// commit returns nil if, and only if, the applier has claimed the batch.
func (w *writer) commit(ctx context.Context, changes []queuedChange) error {
	w.number++
	b := &batch{changes: changes, number: w.number, applied: make(chan struct{})}
	w.inFlight.Store(b)
	err := w.write(ctx, b)
	if w.inFlight.CompareAndSwap(b, nil) {
		return cmp.Or(err, log.ErrUnconfirmed) // if a reload took the record in, its offsets are not known
	}
	<-b.applied
	return nil
}

// finish reports a failure. Only the applier knows the result of a change that is stored.
func (c queuedChange) finish(err error) {
	if err != nil && c.done != nil {
		c.done(Result{}, err)
	}
}

// write stores b, and returns when this node has got as far in the log.
func (w *writer) write(ctx context.Context, b *batch) error {
	l := w.log
	w.maxPayload.Store(int64(l.store.MaxPayload()))
	l.mu.RLock()
	id, position := l.state.id, l.state.position
	l.mu.RUnlock()
	seen := max(position, w.seen.Load())
	size := headerSize
	for _, c := range b.changes {
		size += len(c.encoded)
	}
	data, _ := binary.Append(make([]byte, 0, size), binary.BigEndian, &header{ // it holds only numbers
		Version: recordVersion, Writer: w.id, Number: b.number, ID: id, Seen: seen, Time: l.opts.Now().UnixNano(),
		Size: int64(l.opts.Size), TTL: int64(l.opts.TTL), MaxBytes: int64(l.opts.MaxBytes),
	})
	for _, c := range b.changes {
		data = append(data, c.encoded...)
	}
	record := log.Append{Stream: l.streams.Log, Reserved: !b.changes[0].grows} // a full store can still expire and clear
	seq, err := record.Send(ctx, func() []*nats.Msg { return []*nats.Msg{l.streams.Log.Message(log.Announced, data)} })
	if err != nil {
		return err
	}
	w.mark.Set(seq)
	w.seen.Store(0)
	if seq <= seen {
		return l.rewind(ctx, seq)
	}
	select {
	case <-b.applied:
		return nil
	case <-time.After(log.AnnouncementDelay):
		return l.follower.CatchUp(ctx, seq)
	}
}

// claim returns the batch in flight if h is its header. The caller then owes its done functions their results.
func (w *writer) claim(h *header) *batch {
	b := w.inFlight.Load()
	if b == nil || h.Writer != w.id || h.Number != b.number || !w.inFlight.CompareAndSwap(b, nil) {
		return nil
	}
	return b
}
