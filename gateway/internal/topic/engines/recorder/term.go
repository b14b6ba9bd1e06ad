package recorder

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// listenTimeout is how long an engine may take to confirm, before it counts as down.
	listenTimeout = 6 * time.Second
	// finishTimeout is how long a term that has stopped may go on storing what it has queued.
	finishTimeout = 5 * time.Second
	// entryWeight is what any entry counts towards the queue.
	entryWeight = 96
)

var (
	errLost     = errors.New("an engine may have missed publications")
	errOverflow = errors.New("the store is too far behind; see --max-queue-bytes")
)

// term is one stretch in which a node hears everything. It queues from its creation, and stores from begin on.
type term struct {
	*Recorder
	id     string // the lease's value
	queue  *log.Writer[entry]
	ctx    context.Context // ends when what is still queued is given up
	giveUp context.CancelFunc
	done   chan struct{} // closed when a term that has begun has finished

	opening    opening
	fence      uint64                    // the revision at which it began; 0 if there is no other node
	validUntil atomic.Pointer[time.Time] // no other node takes the lease before then; nil if there is no other node
	coverage   atomic.Pointer[coverage]  // nil until it has subscribed
	opened     atomic.Bool               // its first gap is made
	incomplete atomic.Bool               // something was given up, and no gap was made

	listening sync.Mutex // orders the calls on the engines

	mu       sync.Mutex
	received uint64 // publications
	cause    error  // why it takes no more
	heir     string // the id of the term that goes on where this one has stopped
}

func (r *Recorder) newTerm() *term {
	t := &term{Recorder: r, id: rand.Text(), done: make(chan struct{})}
	t.ctx, t.giveUp = context.WithCancel(context.Background())
	t.queue = log.NewWriter(log.WriteRules[entry]{
		Commit: t.commit, Finish: t.finish, MaxBytes: r.server.Limits.QueueBytes.Max, Full: errOverflow, BatchBytes: batchBytes,
	})
	return t
}

// opening says when a term begins with a gap.
type opening uint8

const (
	withGap opening = iota
	withGapIfStored
	seamless
)

// begin is called once the lease names t.
func (t *term) begin(revision uint64) {
	if t.store.Shared() {
		t.fence = revision
	}
	go func() {
		defer t.Changed()
		defer close(t.done)
		defer t.giveUp()
		if err := t.open(); err != nil {
			t.abandon(err)
		} else if t.store.Shared() {
			defer t.store.Subscribe(t.subject(), maxQuestions, t.answer)()
		}
		t.queue.Run(t.ctx)
	}()
}

func (t *term) open() error {
	patterns := t.patterns()
	t.listening.Lock()
	err := t.listen(patterns)
	t.listening.Unlock()
	if err == nil && t.fence != 0 {
		err = t.hub.History.Fence(t.ctx, t.fence)
	}
	if err == nil && t.opening == withGapIfStored {
		patterns, err = t.withPublications(patterns)
	}
	if err == nil && t.opening != seamless {
		err = t.breakAll(t.ctx, patterns)
	}
	if err != nil {
		return err
	}
	t.opened.Store(true)
	t.server.Log.Info("this node stores what engines deliver on stored topics", "seamless", t.opening == seamless)
	return nil
}

func (t *term) withPublications(patterns []string) (found []string, err error) {
	for _, pattern := range patterns {
		listed := make(chan error, 1)
		some := false
		t.hub.History.Topics(pattern, func(topics []string, err error) {
			some = len(topics) > 0
			listed <- err
		})
		if err := <-listed; err != nil {
			return nil, err
		}
		if some {
			found = append(found, pattern)
		}
	}
	return found, nil
}

// listen has the engines confirm patterns, and queues a gap for each that has come to be refused or has ceased to be.
// t.listening is held.
func (t *term) listen(patterns []string) error {
	if err := t.stopped(); err != nil {
		return err
	}
	now, err := t.hear(t.ctx, patterns)
	if err != nil {
		t.stop(err)
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.coverage.Swap(now)
	newly := now.Refused
	if before != nil {
		newly = without(now.Refused, before.Refused)
		if changed := slices.Concat(newly, without(before.Refused, now.Refused)); len(changed) > 0 {
			t.push(entry{gaps: changed})
		}
	}
	if len(newly) > 0 {
		t.server.Log.Error("an engine's broker refuses the patterns of stored topics: until it allows them, "+
			"its publications there are not stored, and no client recovers", "patterns", newly)
	}
	return t.cause
}

// hear has this node's engines subscribe to patterns, and confirm them.
func (r *Recorder) hear(ctx context.Context, patterns []string) (*coverage, error) {
	ctx, cancel := context.WithTimeout(ctx, listenTimeout)
	defer cancel()
	c, err := r.engines.Listen(ctx, patterns)
	heard := without(patterns, c.Refused)
	return &coverage{Heard: heard, Refused: without(patterns, heard), SingleServer: c.SingleServer}, err
}

func without(list, others []string) []string {
	return slices.DeleteFunc(slices.Clone(list), func(item string) bool { return slices.Contains(others, item) })
}

// confirm returns once all that the brokers had before the call is stored, or is a gap.
func (t *term) confirm(ctx context.Context) (*coverage, error) {
	reached := make(chan error, 1)
	t.listening.Lock()
	err := t.listen(t.patterns())
	c := *t.coverage.Load()
	if err == nil {
		err = t.queue.Submit(0, func() (entry, error) { return entry{reached: reached}, nil })
	}
	t.listening.Unlock()
	if err != nil {
		return nil, err
	}
	select {
	case err = <-reached:
	case <-ctx.Done():
		err = ctx.Err()
	}
	c.Leaving = t.offered()
	return &c, err
}

// add queues a publication, or stops the term if there is no room within patience.
func (t *term) add(e entry, patience time.Duration) {
	for start := time.Now(); !t.tryAdd(e); wait.Sleep(t.ctx, time.Millisecond) {
		if time.Since(start) >= patience {
			t.stop(errOverflow)
		}
	}
}

func (t *term) tryAdd(e entry) (settled bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cause != nil {
		return true
	}
	err := t.queue.Submit(entryWeight+len(e.topic)+len(e.data), func() (entry, error) {
		t.received++
		return e, nil
	})
	return !errors.Is(err, errOverflow)
}

// push queues a gap. t.mu is held.
func (t *term) push(e entry) {
	if err := t.queue.Submit(0, func() (entry, error) { return e, nil }); err != nil {
		t.incomplete.Store(true)
		t.stopLocked(fmt.Errorf("queue a gap: %w", err))
	}
}

// stop takes no more publications. Those that are queued are still stored.
func (t *term) stop(cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopLocked(cause)
}

func (t *term) stopLocked(cause error) {
	if t.cause != nil {
		return
	}
	t.cause = cause
	t.queue.Drain(0)
	time.AfterFunc(finishTimeout, t.giveUp)
	t.Changed()
}

// abandon is stop that gives up what is queued.
func (t *term) abandon(cause error) {
	t.incomplete.Store(true)
	t.stop(cause)
	t.giveUp()
}

func (t *term) stopped() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.cause
}

func (t *term) valid() bool {
	until := t.validUntil.Load()
	return until == nil || time.Now().Before(*until)
}

func (t *term) recording() bool { return t.opened.Load() && t.stopped() == nil && t.valid() }
