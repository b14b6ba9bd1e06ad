package recorder

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

const (
	// batchBytes is how much a term gives the history before it waits for the outcome.
	batchBytes = 256 << 10
	// maxTopicGaps is the most topics of a batch that get a gap of their own. With more, all stored topics get one.
	maxTopicGaps = 4
)

// entry is one step of a term: a publication, a gap, or a mark that somebody waits for.
type entry struct {
	topic, data string
	lost        bool // the publication cannot be stored
	gaps        []string
	reached     chan<- error
}

// batch is the publications that a term has given to the history.
type batch struct {
	*term
	pending sync.WaitGroup

	mu     sync.Mutex
	failed map[string]bool // topics that are owed a gap
}

// commit stores entries in order, or makes gaps. It gives up the term if it can do neither.
func (t *term) commit(ctx context.Context, entries []entry) error {
	if err := t.awaitValid(ctx); err != nil {
		return err
	}
	b := &batch{term: t, failed: map[string]bool{}}
	err := b.storeAll(ctx, entries)
	if err != nil {
		t.abandon(err)
	}
	return err
}

// awaitValid waits out a doubt about the lease. If the lease is renewed, no other node has had it meanwhile.
func (t *term) awaitValid(ctx context.Context) error {
	for ctx.Err() == nil && !t.valid() {
		wait.Sleep(ctx, 10*time.Millisecond)
	}
	return ctx.Err()
}

func (t *term) finish(e entry, err error) {
	if e.reached != nil {
		e.reached <- err
	} else if err != nil {
		t.incomplete.Store(true)
	}
}

func (b *batch) storeAll(ctx context.Context, entries []entry) (err error) {
	p := new(hub.Publication)
	for _, e := range entries {
		switch {
		case e.reached != nil:
		case e.gaps != nil:
			err = b.breakAll(ctx, e.gaps)
		case e.lost:
			b.fail(e.topic)
		default:
			*p = hub.Publication{Topic: append(p.Topic[:0], e.topic...), Extra: p.Extra, Scope: hub.ThisNode}
			p.SetText([]byte(e.data))
			err = b.append(ctx, e.topic, p)
		}
		if err != nil {
			return err
		}
	}
	return b.settle(ctx)
}

func (b *batch) append(ctx context.Context, topic string, p *hub.Publication) error {
	if b.owes(topic) { // its subscribers are told before anything later comes
		if err := b.settle(ctx); err != nil {
			return err
		}
	}
	done := func(_ hub.Receipt, err error) {
		if errors.Is(err, stored.ErrFenced) {
			b.abandon(errDeposed)
		}
		if err != nil {
			b.fail(topic)
		}
		b.pending.Done()
	}
	b.pending.Add(1)
	start, key := time.Now(), hub.Key{Term: b.fence}
	err := b.hub.History.Append(p, key, done)
	for b.isBusy(err) && time.Since(start) < Patience && wait.Sleep(ctx, time.Millisecond) {
		err = b.hub.History.Append(p, key, done)
	}
	if err != nil {
		done(hub.Receipt{}, err)
	}
	if b.isBusy(err) {
		return errOverflow
	}
	return nil
}

func (b *batch) isBusy(err error) bool {
	over, _ := errors.AsType[*limit.Limit](err)
	return over == b.server.Limits.QueueBytes
}

func (b *batch) fail(topic string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failed[topic] = true
}

func (b *batch) owes(topic string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failed[topic]
}

// settle waits for the outcomes so far, and makes the gaps that they call for.
func (b *batch) settle(ctx context.Context) error {
	settled := make(chan struct{})
	go func() {
		b.pending.Wait()
		close(settled)
	}()
	select {
	case <-settled:
	case <-ctx.Done():
		return ctx.Err()
	}
	if len(b.failed) == 0 {
		return nil
	}
	if err := b.awaitValid(ctx); err != nil { // a successor's own gap covers these
		return err
	}
	var patterns []string
	for _, topic := range slices.Sorted(maps.Keys(b.failed)) {
		patterns = append(patterns, glob.Quote(topic))
	}
	if len(patterns) > maxTopicGaps {
		patterns = b.patterns()
	}
	clear(b.failed)
	return b.breakAll(ctx, patterns)
}
