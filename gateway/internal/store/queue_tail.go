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

// Watch returns a queue's length, and until stop is called passes deliver every later message, in order, whichever
// node stored it and however often NATS was away. deliver may also get messages from before that length, and a last
// one after stop. It runs on a goroutine shared by all queues, and must not block. stop never blocks.
func (q *Queues) Watch(ctx context.Context, queue string, deliver func(*QueueMessage)) (length uint64, stop func(), err error) {
	if err := q.store.connected(); err != nil {
		return 0, nil, err
	}
	w := &queueWatcher{deliver: deliver}
	started, err := q.tail.add(queue, w)
	if err != nil {
		return 0, nil, err
	}
	stop = sync.OnceFunc(func() { q.tail.remove(queue, w) })
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case <-started:
		length, err = q.Length(ctx, queue)
	case <-ctx.Done():
		err = classify(ctx.Err())
	}
	if err != nil {
		stop()
		return 0, nil, err
	}
	return length, stop, nil
}

type queueWatcher struct{ deliver func(*QueueMessage) }

// queueTail follows the queues' stream for as long as the node has a watcher. The stream's leader republishes each
// message it stores, at most once; sequences without a hole show that none was lost, and a hole is read from the stream.
type queueTail struct {
	stream  *stream
	notices string
	running sync.WaitGroup

	mu       sync.Mutex
	watchers map[string]map[*queueWatcher]struct{}
	current  *tailRun // nil without watchers
	closed   bool
}

// tailRun is one run of the tail, on a goroutine of its own.
type tailRun struct {
	tail    *queueTail
	cancel  context.CancelFunc
	started chan struct{} // closed once cursor is set
	cursor  uint64        // the last sequence handled
	targets []*queueWatcher
}

func (t *queueTail) add(queue string, w *queueWatcher) (started <-chan struct{}, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, errClosing
	}
	if t.current == nil {
		ctx, cancel := context.WithCancel(context.Background())
		r := &tailRun{tail: t, cancel: cancel, started: make(chan struct{})}
		t.current, t.watchers = r, map[string]map[*queueWatcher]struct{}{}
		t.running.Go(func() { r.run(ctx) })
	}
	if t.watchers[queue] == nil {
		t.watchers[queue] = map[*queueWatcher]struct{}{}
	}
	t.watchers[queue][w] = struct{}{}
	return t.current.started, nil
}

func (t *queueTail) remove(queue string, w *queueWatcher) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if delete(t.watchers[queue], w); len(t.watchers[queue]) == 0 {
		delete(t.watchers, queue)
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

// catchUp reads what lies between the cursor and sequence last. If NATS is away, the next check tries again.
func (r *tailRun) catchUp(ctx context.Context, last uint64) {
	st := r.tail.stream
	for r.cursor < last {
		before := r.cursor
		err := st.each(ctx, "*", r.cursor+1, last, func(msg stored) error { r.handle(msg); return nil })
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
