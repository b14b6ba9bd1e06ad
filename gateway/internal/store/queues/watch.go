package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// tailCheck is how often a node that watches queues asks whether it has missed the stream's last messages.
	tailCheck = 500 * time.Millisecond
	// Notices beyond these bounds are dropped, and their messages read from the stream instead.
	maxPendingNotices     = 1 << 14
	maxPendingNoticeBytes = 16 << 20
)

// QueueWatch is a node's interest in the new messages of one queue.
type QueueWatch struct {
	queues  *Queues
	queue   string
	deliver func(*QueueMessage)
	lost    func()
	started <-chan struct{}
}

// Watch passes deliver a queue's new messages, in order, whichever node stored them and however often NATS was away.
// [QueueWatch.Length] says from where that holds; earlier messages may come too, and a last one after Stop. Watch does
// not block. Neither must deliver, which runs on a goroutine shared by all queues. lost is called there if an
// external NATS turns out to have lost messages that it had acknowledged, of this queue or another.
func (q *Queues) Watch(queue string, deliver func(*QueueMessage), lost func()) *QueueWatch {
	w := &QueueWatch{queues: q, queue: queue, deliver: deliver, lost: lost}
	q.tail.add(w)
	return w
}

// Length returns the queue's present length. Every message from that nonce on is delivered.
func (w *QueueWatch) Length(ctx context.Context) (uint64, error) {
	if err := w.queues.store.connected(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case <-w.started:
		return w.queues.length(ctx, w.queue)
	case <-ctx.Done():
		return 0, classify(ctx.Err())
	}
}

// Stop ends the watch. It does not block.
func (w *QueueWatch) Stop() { w.queues.tail.remove(w) }

// queueTail follows the queues' stream for as long as the node has a watcher. The stream's leader republishes each
// message it stores, at most once; sequences without a hole show that none was lost, and a hole is read from the stream.
type queueTail struct {
	stream  *stream
	notices string
	running sync.WaitGroup

	mu       sync.Mutex
	watchers map[string]map[*QueueWatch]struct{}
	current  *tailRun // nil without watchers
	closed   bool
}

// tailRun is one run of the tail, on a goroutine of its own.
type tailRun struct {
	tail    *queueTail
	cancel  context.CancelFunc
	started chan struct{} // closed once cursor is set
	cursor  uint64        // the last sequence handled
	behind  bool          // at the last check the stream ended before the cursor
	targets []*QueueWatch
}

func (t *queueTail) add(w *QueueWatch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	if t.current == nil {
		ctx, cancel := context.WithCancel(context.Background())
		r := &tailRun{tail: t, cancel: cancel, started: make(chan struct{})}
		t.current, t.watchers = r, map[string]map[*QueueWatch]struct{}{}
		t.running.Go(func() { r.run(ctx) })
	}
	if t.watchers[w.queue] == nil {
		t.watchers[w.queue] = map[*QueueWatch]struct{}{}
	}
	t.watchers[w.queue][w] = struct{}{}
	w.started = t.current.started
}

func (t *queueTail) remove(w *QueueWatch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if delete(t.watchers[w.queue], w); len(t.watchers[w.queue]) == 0 {
		delete(t.watchers, w.queue)
	}
	if len(t.watchers) == 0 {
		t.stopRun()
	}
}

func (t *queueTail) stopRun() {
	if t.current != nil {
		t.current.cancel()
		t.current, t.watchers = nil, nil
	}
}

func (t *queueTail) close() {
	t.mu.Lock()
	t.closed = true
	t.stopRun()
	t.mu.Unlock()
	t.running.Wait()
}

func (r *tailRun) run(ctx context.Context) {
	st := r.tail.stream
	notices := make(chan stored)
	sub, err := st.store.nc.Subscribe(r.tail.notices, func(notice *nats.Msg) {
		if msg, err := sequenced(notice); err == nil {
			select {
			case notices <- msg:
			case <-ctx.Done():
			}
		}
	})
	if err != nil {
		return // the connection is closed for good
	}
	defer func() { _ = sub.Unsubscribe() }()                           // likewise
	_ = sub.SetPendingLimits(maxPendingNotices, maxPendingNoticeBytes) // likewise

	check := time.NewTicker(tailCheck)
	defer check.Stop()
	for !r.start(ctx) {
		select {
		case <-check.C:
		case <-ctx.Done():
			return
		}
	}
	for {
		select {
		case msg := <-notices:
			if r.catchUp(ctx, msg.seq-1); msg.seq == r.cursor+1 {
				r.handle(msg)
			}
		case <-check.C:
			if last, err := r.lastSeq(ctx); err == nil {
				r.checkRewind(last)
				r.catchUp(ctx, last)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (r *tailRun) start(ctx context.Context) (ok bool) {
	var err error
	if r.cursor, err = r.lastSeq(ctx); err == nil {
		close(r.started)
	}
	return err == nil
}

func (r *tailRun) lastSeq(ctx context.Context) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	state, err := r.tail.stream.state(ctx)
	return state.LastSeq, err
}

// checkRewind waits for a second look, since a deposed leader may give one stale answer.
func (r *tailRun) checkRewind(last uint64) {
	again := r.behind
	if r.behind = last < r.cursor; !r.behind || !again {
		return
	}
	t := r.tail
	t.stream.store.log.Error("NATS has lost acknowledged queue messages, whose nonces may now be given again", "messages", r.cursor-last)
	r.cursor, r.behind = last, false
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, watchers := range t.watchers {
		for w := range watchers {
			w.lost()
		}
	}
}

// catchUp reads what lies between the cursor and sequence last. If NATS is away, the next check tries again.
func (r *tailRun) catchUp(ctx context.Context, last uint64) {
	st := r.tail.stream
	for r.cursor < last {
		before := r.cursor
		err := st.each(ctx, everything, r.cursor+1, last, func(msg stored) error { r.handle(msg); return nil })
		if err != nil {
			return
		}
		if r.cursor == before {
			r.cursor++
			r.skipped(fmt.Errorf("%w: queue record %d is unreadable", ErrDamaged, r.cursor))
		}
	}
}

func (r *tailRun) handle(msg stored) {
	r.cursor = msg.seq
	m, err := decodeQueueMessage(msg)
	if err != nil {
		r.skipped(err)
		return
	}
	t := r.tail
	t.mu.Lock()
	if t.current == r {
		r.targets = slices.AppendSeq(r.targets, maps.Keys(t.watchers[m.Queue]))
	}
	t.mu.Unlock()
	for _, w := range r.targets {
		w.deliver(m)
	}
	clear(r.targets)
	r.targets = r.targets[:0]
}

// skipped logs a message that cannot be delivered. Its queue's watchers see the gap in the nonces that follow.
func (r *tailRun) skipped(err error) {
	r.tail.stream.store.log.Error("queue message skipped", "error", err)
}
