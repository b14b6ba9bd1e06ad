// Package recorder stores what engines deliver on stored topics.
//
// Every node with an engine may get its own copy of a publication. So one node holds a lease (lease.go), subscribes to
// the stored patterns and stores its copies, and the others drop theirs. All of them deliver from the history.
//
// # Invariants
//
//   - A term (term.go) is one stretch in which the holder hears everything. It ends with any doubt about that.
//   - A term begins with a gap, after its subscriptions stand and before it stores anything. The exceptions are the
//     first term of an empty history, and one that has provably missed nothing since the one before (handover.go).
//   - A term fences the history first, so nothing that an earlier holder still has on its way is stored later.
//   - A publication that a term cannot store is a gap in its topic.
//   - No client is told that it has missed nothing before the holder has confirmed that (confirm.go). So a position
//     does not recover during an outage, even one that has not been noticed yet.
//
// The methods are safe for concurrent use.
package recorder

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Patience is how long a publication may wait for room in a full queue, before it is given up.
const Patience = 2 * time.Second

// Recorder is one node's part in storing what engines deliver.
type Recorder struct {
	server  *loop.Server
	hub     *hub.Hub
	engines *engines.Set
	gaps    prometheus.Counter
	wake    chan struct{} // of the lease's goroutine
	rounds  *log.Writer[func(*coverage, error)]

	// Start sets these, before started.
	store   *store.Store
	meta    *meta.Meta
	cancel  context.CancelFunc
	running sync.WaitGroup
	started atomic.Bool

	term       atomic.Pointer[term]      // the one that this node holds, or hopes to; nil while it drops its copies
	coverage   atomic.Pointer[coverage]  // by the latest round; nil if nothing is known, or no node has an engine
	leased     atomic.Bool               // some node has an engine, or had one a moment ago
	refreshing atomic.Bool               // the lease's goroutine has asked for a round
	losses     atomic.Uint64             // calls of Lost
	leftAt     atomic.Pointer[time.Time] // when this node began to drain
	successor  atomic.Pointer[time.Time] // when another node with an engine was last heard from
}

// New returns a recorder that only queues until Start. It becomes the observer of set.
func New(server *loop.Server, h *hub.Hub, set *engines.Set) *Recorder {
	m := server.Metrics
	r := &Recorder{
		server: server, hub: h, engines: set, wake: make(chan struct{}, 1),
		gaps: m.Counter("engine_gaps_total", "Gaps that this node has made because an engine's publications may have gone unstored."),
	}
	r.rounds = r.newRounds()
	r.term.Store(r.newTerm())
	set.Observer = r
	m.GaugeFunc("engine_recording", "1 on the node that stores what engines deliver.", func() int64 {
		if t := r.term.Load(); t != nil && t.recording() {
			return 1
		}
		return 0
	})
	m.GaugeFunc("engine_unheard_patterns", "Patterns of stored topics on which engines' publications go unstored.", func() int64 {
		return int64(len(r.coverage.Load().unheard(r.patterns())))
	})
	return r
}

// Start takes part in the lease until Close. The history must be open.
func (r *Recorder) Start(s *store.Store, m *meta.Meta) {
	ctx, cancel := context.WithCancel(context.Background())
	r.store, r.meta, r.cancel = s, m, cancel
	r.leased.Store(true) // until the lease has been read
	r.started.Store(true)
	r.running.Go(func() { r.rounds.Run(ctx) })
	r.running.Go(func() { (&candidate{Recorder: r}).run(ctx) })
}

// Close stores what is queued, and gives up the lease.
func (r *Recorder) Close() {
	r.cancel()
	r.running.Wait()
}

// Changed implements engines.Observer.
func (r *Recorder) Changed() { wait.Wake(r.wake) }

// Lost implements engines.Observer.
func (r *Recorder) Lost() {
	r.losses.Add(1)
	if t := r.term.Load(); t != nil {
		t.stop(errLost)
	}
}

func (r *Recorder) patterns() []string { return r.hub.Rules().StoredPatterns() }

// eligible reports whether this node would take the lease.
func (r *Recorder) eligible() bool {
	return r.engines.Attached() && r.hub.Rules().AnyStored() && r.leftAt.Load() == nil
}

// breakAll makes a gap in the topics that match patterns.
func (r *Recorder) breakAll(ctx context.Context, patterns []string) error {
	for _, pattern := range patterns {
		if err := r.hub.History.Break(ctx, pattern); err != nil {
			return err
		}
		r.gaps.Inc()
	}
	return nil
}
