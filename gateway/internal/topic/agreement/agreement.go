// Package agreement makes all nodes of a store keep the same: the most that any of their policies asks for.
//
// The policies in force are in one note of the store (record.go), which nodes change by compare-and-set (amend.go).
// A change has two rounds, and each ends when every member has done its part (follow.go):
//
//  1. Holding. Each node holds the publications of the topics that become stored or stop being so, and flushes the
//     earlier ones. Then one node breaks the history of the topics that are stored again after a lapse.
//  2. Switching. Each node gives its history and its hub the new rules.
//
// Then the publications go on. So no node says that a client has recovered while another still publishes without
// storing, and live subscribers lose nothing. A node that does not answer is given up on. If it comes back, it breaks
// the history of what it did not store.
//
// A single node goes through the same steps, since the note also tells it what an earlier run stored.
package agreement

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	noteName = "rules"
	// Nodes tell each other of a new note. In case that is lost they also read it, more often during a change or a failure.
	steadyInterval = 2 * time.Second
	changeInterval = 250 * time.Millisecond
	// patience is how long a round waits for a node that is alive.
	patience = 10 * time.Second
	// attemptTimeout bounds one attempt to follow the note.
	attemptTimeout = 30 * time.Second
	// maxLapsed is the most patterns that the note tells apart.
	maxLapsed = 4096
	// maxBreaks is the most breaks that one change makes, since the history remembers few.
	maxBreaks = 8
)

// grace is how long a policy stays in force after its last node has gone, so that a restart drops no data.
var grace = time.Minute

// Options is the parts of a node that an Agreement works with.
type Options struct {
	ID      uint64
	Store   *store.Store
	Notes   *meta.Meta
	Hub     *hub.Hub
	History *history.History
	// HadHistory says that the store had a history before this node started.
	HadHistory bool
	// Gone reports whether another node has stopped or is dead.
	Gone func(id uint64) bool
	Log  *slog.Logger
}

// Agreement is one node's part. Its methods are safe for concurrent use.
type Agreement struct {
	Options
	requests chan request
	news     chan struct{}
	stopped  chan struct{}
	others   atomic.Int64

	// The rest belongs to the goroutine that runs run.
	wish     rules.Policy
	wishID   policyID
	using    *inUse                  // nil at first
	serving  bool                    // the first rules are in force
	done     uint64                  // the last round in which this node has done its part
	changing func(topic string) bool // what the hub holds, or nil
	missed   func(topic string) bool // whose subscribers to interrupt when this node is back in step, or nil
	unasked  map[policyID]time.Time  // since when no node has asked for a policy in force
	seen     struct {
		round uint64
		at    time.Time
	}
	marked struct { // see markLapses
		round  uint64
		lapsed []string
	}
}

type request struct {
	policy rules.Policy
	result chan error
}

// Everything chooses all topics.
func Everything(string) bool { return true }

// Start takes part until ctx ends, beginning with the first Ask. The hub must hold Everything until then.
func Start(ctx context.Context, o Options) *Agreement {
	a := &Agreement{Options: o, requests: make(chan request), news: make(chan struct{}, 1), stopped: make(chan struct{})}
	a.changing = Everything
	go a.run(ctx)
	return a
}

// Wait blocks until the context of Start has ended, and the Agreement uses the store no more.
func (a *Agreement) Wait() { <-a.stopped }

// Others returns how many policies are in force beside this node's.
func (a *Agreement) Others() int64 { return a.others.Load() }

// Ask replaces this node's policy, and waits until it is in force on all nodes that answer. After an error the node
// goes on trying.
func (a *Agreement) Ask(ctx context.Context, p rules.Policy) error {
	result := make(chan error, 1)
	select {
	case a.requests <- request{p, result}:
	case <-a.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-result:
		return err
	case <-a.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

var errStopped = fmt.Errorf("%w: the gateway has stopped", store.ErrUnavailable)

func (a *Agreement) subject() string { return a.Store.Prefix + "." + noteName }

func (a *Agreement) run(ctx context.Context) {
	defer close(a.stopped)
	defer a.refuseHeld(errStopped)
	if a.Store.Shared() {
		defer a.Store.Subscribe(a.subject(), 1024, func(*nats.Msg) { wait.Wake(a.news) })()
	}
	var waiting []chan error
	logging := rate.Sometimes{Interval: patience}
	var again <-chan time.Time
	for {
		select {
		case r := <-a.requests:
			a.wish, a.wishID, waiting = r.policy, idOf(r.policy), append(waiting, r.result)
		case <-a.news:
		case <-again:
		case <-ctx.Done():
			return
		}
		if a.wishID == "" {
			continue
		}
		settled, err := a.attempt(ctx)
		if err != nil {
			a.seen.at = time.Now() // the other nodes may have the same trouble
			a.refuseHeld(err)
		}
		if err != nil && a.changing != nil && ctx.Err() == nil {
			logging.Do(func() { a.Log.Warn("cannot finish a change of the rules for topics", "cause", err) })
		}
		if settled || err != nil {
			for _, result := range waiting {
				result <- err
			}
			waiting = nil
		}
		switch {
		case !settled:
			again = time.After(changeInterval)
		case a.Store.Shared():
			again = time.After(steadyInterval)
		}
	}
}

func (a *Agreement) refuseHeld(err error) {
	if a.changing != nil {
		a.Hub.RefuseHeld(hub.WithStatus(http.StatusServiceUnavailable, fmt.Errorf("the topic's rules are changing: %w", err)))
	}
}

// attempt goes as far as it can without other nodes, and reports whether this node's policy is in force.
func (a *Agreement) attempt(ctx context.Context) (settled bool, err error) {
	if a.serving { // the first applies the rules to the whole history, however large
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, attemptTimeout)
		defer cancel()
	}
	for {
		r, err := a.exchange(ctx)
		if err != nil {
			return false, err
		}
		if a.seen.round != r.Round {
			a.seen.round, a.seen.at = r.Round, time.Now()
		}
		progress, err := a.follow(ctx, r)
		if err != nil || !progress {
			return err == nil && r.Phase == steady && r.Members[a.ID].Asks == a.wishID, err
		}
	}
}

// exchange amends the note, and returns it as it is then stored.
func (a *Agreement) exchange(ctx context.Context) (r *record, err error) {
	written := false
	err = a.Notes.UpdateVitalNote(ctx, noteName, func(old []byte) []byte {
		r = decode(old)
		a.amend(r)
		note := r.encode()
		written = written || string(note) != string(old)
		return note
	})
	if written && a.Store.Shared() {
		_ = a.Store.NATS().Publish(a.subject(), nil) // the others also read at intervals
	}
	return r, err
}
