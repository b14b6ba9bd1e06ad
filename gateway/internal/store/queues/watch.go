package queues

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// pollInterval is how often a node that watches queues asks whether it has missed the stream's last messages.
	pollInterval = 500 * time.Millisecond
	// maxPendingAnnouncements is how many announced messages may wait. What does not fit is fetched instead.
	maxPendingAnnouncements = 1 << 14
)

// ErrLost tells a watcher that NATS has lost messages that it had acknowledged, of this queue or another.
var ErrLost = errors.New("the store has lost messages")

// Watch is a node's interest in the new messages of one queue.
type Watch struct {
	queues  *Queues
	token   string
	deliver func(*Message)
	ended   func(error)
	started <-chan struct{}
}

// Watch passes deliver a queue's new messages, in order, whichever node stored them and however often NATS was away.
// [Watch.Length] says from where that holds; earlier messages may come too.
//
// ended is called with [ErrDeleted] or [ErrLost] when the nonces delivered so far no longer hold. The watch goes on.
// Watch does not block, and neither must deliver or ended, which run under a lock that all watches share.
func (q *Queues) Watch(queue string, deliver func(*Message), ended func(error)) *Watch {
	w := &Watch{queues: q, token: log.Token(queue), deliver: deliver, ended: ended}
	all := q.watchers
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.closed {
		return w
	}
	if all.current == nil {
		ctx, cancel := context.WithCancel(context.Background())
		d := &dispatcher{watchers: all, cancel: cancel, started: make(chan struct{})}
		all.current, all.byToken = d, map[string]*watchedQueue{}
		all.running.Go(func() { d.run(ctx) })
	}
	if all.byToken[w.token] == nil {
		all.byToken[w.token] = &watchedQueue{watches: map[*Watch]struct{}{}}
	}
	all.byToken[w.token].watches[w] = struct{}{}
	w.started = all.current.started
	return w
}

// Length returns the queue's present length. Every message from that nonce on is delivered.
func (w *Watch) Length(ctx context.Context) (uint64, error) {
	if err := w.queues.store.AwaitConnection(ctx); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, store.RetryTimeout)
	defer cancel()
	select {
	case <-w.started:
	case <-ctx.Done():
		return 0, store.Classify(ctx.Err())
	}
	e, err := w.queues.currentEnd(ctx, w.token)
	if err == nil && e.length > 0 {
		w.queues.watchers.ifWatched(w.token, func(wq *watchedQueue) { wq.see(e.links[0]) })
	}
	return e.length, err
}

// Stop ends the watch. It does not block.
func (w *Watch) Stop() {
	all := w.queues.watchers
	all.ifWatched(w.token, func(wq *watchedQueue) {
		delete(wq.watches, w)
		if len(wq.watches) == 0 {
			delete(all.byToken, w.token)
		}
		if len(all.byToken) == 0 {
			all.stopFollowing()
		}
	})
}

// watchers is a node's watches. The node follows the queues' stream for as long as it has one.
type watchers struct {
	queues     *Queues
	running    sync.WaitGroup
	recheckDue atomic.Bool // a watched queue may be gone with no tombstone seen

	mu      sync.Mutex
	byToken map[string]*watchedQueue
	current *dispatcher // nil without watches
	closed  bool
}

type watchedQueue struct {
	watches map[*Watch]struct{}
	newest  link // of the messages seen; zero if none
}

// end tells the watches. The caller holds watchers.mu.
func (wq *watchedQueue) end(cause error) {
	wq.newest = link{}
	for w := range wq.watches {
		w.ended(cause)
	}
}

// see notes a message. One that is newer than another and has no higher nonce belongs to a later queue of that name.
func (wq *watchedQueue) see(l link) {
	if l.seq <= wq.newest.seq {
		return
	}
	if wq.newest.seq != 0 && l.nonce <= wq.newest.nonce {
		wq.end(ErrDeleted)
	}
	wq.newest = l
}

// ifWatched calls fn, under the lock, if the queue has a watch.
func (all *watchers) ifWatched(token string, fn func(*watchedQueue)) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if wq := all.byToken[token]; wq != nil {
		fn(wq)
	}
}

func (all *watchers) stopFollowing() {
	if all.current != nil {
		all.current.cancel()
		all.current, all.byToken = nil, nil
	}
}

func (all *watchers) close() {
	all.mu.Lock()
	all.closed = true
	all.stopFollowing()
	all.mu.Unlock()
	all.running.Wait()
}

// lost ends every watch with ErrLost.
func (all *watchers) lost() {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.byToken) > 0 {
		all.queues.store.Logger.Error("closing the subscribers of all queues, since NATS has lost acknowledged queue messages")
	}
	for _, wq := range all.byToken {
		wq.end(ErrLost)
	}
}

// recheck, if it is due, tells the watches of each queue that has nothing left of the messages that they have seen.
func (all *watchers) recheck(ctx context.Context) {
	if !all.recheckDue.Swap(false) {
		return
	}
	seen := map[string]link{}
	all.mu.Lock()
	for token, wq := range all.byToken {
		if wq.newest.seq != 0 {
			seen[token] = wq.newest
		}
	}
	all.mu.Unlock()
	for token, newest := range seen {
		err := all.queues.store.Retry(ctx, func(ctx context.Context) error {
			count, err := all.queues.stream.Count(ctx, token)
			if err == nil && count <= newest.nonce {
				_, err = all.queues.lastAtLeast(ctx, token, newest.nonce)
			}
			return err
		})
		if errors.Is(err, store.ErrUnavailable) {
			all.recheckDue.Store(true)
			return
		}
		all.ifWatched(token, func(wq *watchedQueue) {
			if wq.newest == newest && errors.Is(err, ErrDeleted) {
				wq.end(ErrDeleted)
			}
		})
	}
}

// dispatcher is the log.Handler that passes messages to their watches. It lasts from a first watch to the end of the last.
type dispatcher struct {
	watchers *watchers
	cancel   context.CancelFunc
	started  chan struct{} // closed once the follower runs
	follower *log.Follower
}

// run follows the stream from its present end, once NATS has told it.
func (d *dispatcher) run(ctx context.Context) {
	stream := d.watchers.queues.stream
	state, err := stream.State(ctx)
	for ; err != nil; state, err = stream.State(ctx) {
		if !wait.Sleep(ctx, pollInterval) {
			return
		}
	}
	d.follower = log.NewFollower(stream, state.LastSeq, d)
	close(d.started)
	d.follower.Run(ctx, maxPendingAnnouncements, pollInterval)
}

// Apply implements log.Handler.
func (d *dispatcher) Apply(r log.Record) error {
	all := d.watchers
	token, _ := all.queues.tokenOf(r)
	all.ifWatched(token, func(wq *watchedQueue) {
		switch m, err := decodeMessage(r); {
		case all.current != d:
		case err != nil: // its queue's watchers see the gap in the nonces that follow
			all.queues.store.Logger.Error("queue message skipped", "error", err)
		case !m.tombstone:
			wq.see(m.link())
			for w := range wq.watches {
				w.deliver(m)
			}
		case r.Seq > wq.newest.seq:
			wq.end(ErrDeleted)
		}
	})
	return nil
}

// Missing implements log.Handler. The record belongs to a deleted queue, or is lost, which the audit reports.
func (d *dispatcher) Missing(ctx context.Context, seq uint64) (uint64, error) {
	defer d.watchers.recheckDue.Store(true)
	next, err := d.watchers.queues.recordFrom(ctx, seq)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return seq, nil
	case err != nil:
		return 0, fmt.Errorf("look for the record after %d: %w", seq, err)
	}
	return max(seq, next.Seq-1), nil
}

// Rewound implements log.Handler.
func (d *dispatcher) Rewound(_ context.Context, end uint64) {
	d.follower.Reset(end)
	d.watchers.lost()
}
