package queues

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// pollInterval is how often a node that watches queues asks whether it has missed the stream's last messages.
	pollInterval = 500 * time.Millisecond
	// maxPendingAnnouncements is how many announced messages may wait. What does not fit is fetched instead.
	maxPendingAnnouncements = 1 << 14
)

// Watch is a node's interest in the new messages of one queue.
type Watch struct {
	queues  *Queues
	queue   string
	deliver func(*Message)
	lost    func()
	started <-chan struct{}
}

// Watch passes deliver a queue's new messages, in order, whichever node stored them and however often NATS was away.
// [Watch.Length] says from where that holds; earlier messages may come too, and a last one after Stop. Watch does
// not block. Neither must deliver, which runs on a goroutine shared by all queues. lost is called there if an
// external NATS turns out to have lost messages that it had acknowledged, of this queue or another.
func (q *Queues) Watch(queue string, deliver func(*Message), lost func()) *Watch {
	w := &Watch{queues: q, queue: queue, deliver: deliver, lost: lost}
	q.watchers.add(w)
	return w
}

// Length returns the queue's present length. Every message from that nonce on is delivered.
func (w *Watch) Length(ctx context.Context) (uint64, error) {
	if err := w.queues.store.Connected(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, store.Patience)
	defer cancel()
	select {
	case <-w.started:
		return w.queues.length(ctx, w.queue)
	case <-ctx.Done():
		return 0, store.Classify(ctx.Err())
	}
}

// Stop ends the watch. It does not block.
func (w *Watch) Stop() { w.queues.watchers.remove(w) }

// watchers is a node's watches. The node follows the queues' stream for as long as it has one.
type watchers struct {
	store   *store.Store
	stream  *log.Stream
	running sync.WaitGroup

	mu      sync.Mutex
	byQueue map[string]map[*Watch]struct{}
	current *dispatcher // nil without watches
	closed  bool
}

// dispatcher is the log.Handler that passes messages to their watches. It lasts from a first watch to the end of the last.
type dispatcher struct {
	watchers *watchers
	cancel   context.CancelFunc
	started  chan struct{} // closed once the follower runs
	follower *log.Follower
	targets  []*Watch
}

func (all *watchers) add(w *Watch) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.closed {
		return
	}
	if all.current == nil {
		ctx, cancel := context.WithCancel(context.Background())
		r := &dispatcher{watchers: all, cancel: cancel, started: make(chan struct{})}
		all.current, all.byQueue = r, map[string]map[*Watch]struct{}{}
		all.running.Go(func() { r.run(ctx) })
	}
	if all.byQueue[w.queue] == nil {
		all.byQueue[w.queue] = map[*Watch]struct{}{}
	}
	all.byQueue[w.queue][w] = struct{}{}
	w.started = all.current.started
}

func (all *watchers) remove(w *Watch) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if delete(all.byQueue[w.queue], w); len(all.byQueue[w.queue]) == 0 {
		delete(all.byQueue, w.queue)
	}
	if len(all.byQueue) == 0 {
		all.stopFollowing()
	}
}

func (all *watchers) stopFollowing() {
	if all.current != nil {
		all.current.cancel()
		all.current, all.byQueue = nil, nil
	}
}

func (all *watchers) close() {
	all.mu.Lock()
	all.closed = true
	all.stopFollowing()
	all.mu.Unlock()
	all.running.Wait()
}

// run follows the stream from its present end, once NATS has told it.
func (d *dispatcher) run(ctx context.Context) {
	stream := d.watchers.stream
	end, err := stream.End(ctx)
	for ; err != nil; end, err = stream.End(ctx) {
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return
		}
	}
	d.follower = log.NewFollower(stream, end, d)
	follow, err := d.follower.Start(ctx, maxPendingAnnouncements, pollInterval)
	if err != nil {
		return // the connection is closed for good
	}
	close(d.started)
	follow()
}

// Apply implements log.Handler.
func (d *dispatcher) Apply(r log.Record) error {
	m, err := decodeMessage(r)
	if err != nil {
		d.skipped(err)
		return nil
	}
	all := d.watchers
	all.mu.Lock()
	if all.current == d {
		d.targets = slices.AppendSeq(d.targets, maps.Keys(all.byQueue[m.Queue]))
	}
	all.mu.Unlock()
	for _, w := range d.targets {
		w.deliver(m)
	}
	clear(d.targets)
	d.targets = d.targets[:0]
	return nil
}

// Missing implements log.Handler.
func (d *dispatcher) Missing(_ context.Context, seq uint64) (uint64, error) {
	d.skipped(fmt.Errorf("%w: queue record %d is unreadable", store.ErrDamaged, seq))
	return seq, nil
}

// Rewound implements log.Handler.
func (d *dispatcher) Rewound(_ context.Context, end uint64) {
	all := d.watchers
	all.store.Logger.Error("NATS has lost acknowledged queue messages, whose nonces may now be given again", "messages", d.follower.Position()-end)
	d.follower.Reset(end)
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, watches := range all.byQueue {
		for w := range watches {
			w.lost()
		}
	}
}

// skipped logs a message that cannot be delivered. Its queue's watchers see the gap in the nonces that follow.
func (d *dispatcher) skipped(err error) {
	d.watchers.store.Logger.Error("queue message skipped", "error", err)
}
