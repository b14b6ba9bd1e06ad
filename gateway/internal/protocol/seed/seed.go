// Package seed serves the Seed Protocol: requests answered in order, durable queues, and forwarding to other servers.
//
// A session is one client. Its requests pass through a pipeline, which keeps the responses in order; what it forwards to
// this same gateway gets a pipeline of its own, and what it forwards elsewhere an upstream. Subscriptions take live messages
// from their loop's feed, and are read to from the store whenever they are behind.
package seed

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// parallelReads bounds the store reads of all clients together, and so the pages in memory.
const parallelReads = 64

// Options configure a [Handler].
type Options struct {
	Server *loop.Server
	Queues *queues.Queues
	Routes *Routes
	// Forwards bounds the URLs that one client is connected to.
	Forwards *limit.Limit
}

// Handler serves every Seed client of a gateway.
type Handler struct {
	Options
	endpoint *loop.Endpoint
	feeds    []map[string]*feed // by loop, each owned by its loop
	reads    *semaphore.Weighted
	ctx      context.Context // ends every session's work
	stop     context.CancelFunc
	workers  sync.WaitGroup

	subscriptions atomic.Int64
	upstreams     atomic.Int64
	unsentBytes   atomic.Int64 // in all upstreams

	appends, notAllowed, storeFull, storeFailed prometheus.Counter
}

// New returns a handler for the loops of o.Server.
func New(o Options) *Handler {
	registry := o.Server.Metrics
	h := &Handler{
		Options:     o,
		endpoint:    o.Server.MessageEndpoint("seed"),
		feeds:       make([]map[string]*feed, len(o.Server.Loops)),
		reads:       semaphore.NewWeighted(parallelReads),
		appends:     registry.Counter("seed_appends_total", "Messages stored in Seed queues."),
		notAllowed:  registry.Refusals("forward_allow"),
		storeFull:   registry.Refusals("store_full"),
		storeFailed: registry.Refusals("store_unavailable"),
	}
	h.endpoint.ScansText = true
	h.ctx, h.stop = context.WithCancel(context.Background())
	registry.GaugeFunc("seed_subscriptions", "Subscriptions to Seed queues.", h.subscriptions.Load)
	registry.GaugeFunc("seed_upstreams", "Connections to other Seed servers.", h.upstreams.Load)
	return h
}

// Close ends the handler's goroutines. Call it once the loops have stopped.
func (h *Handler) Close() {
	h.stop()
	h.workers.Wait()
}

// work runs fn off the loop on behalf of c. A panic closes c only.
func (h *Handler) work(c *loop.Conn, fn func()) {
	h.workers.Go(func() {
		if !h.Server.Metrics.Contain(h.Server.Log, "a Seed client's work", fn) {
			c.Post(func() { c.Close(loop.Panicked) })
		}
	})
}

// read runs a store read for s when its turn comes, and then the function that it returns on the loop.
func (h *Handler) read(s *session, fn func(context.Context) (then func())) {
	h.work(s.conn, func() {
		if h.reads.Acquire(s.ctx, 1) == nil {
			defer h.reads.Release(1)
			s.conn.Post(fn(s.ctx))
		}
	})
}

// countRefusal counts an error from the store, unless it is the client's own doing.
func (h *Handler) countRefusal(err error) {
	switch {
	case errors.Is(err, store.ErrFull):
		h.storeFull.Inc()
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, store.ErrDamaged):
		h.storeFailed.Inc()
	}
}
