// Package history keeps the publications of chosen topics, and lets a subscriber resume where it left off.
//
// The hub hands such a publication to Append and does not deliver it. Once it is stored, every node delivers it from
// its own copy of the log, in the log's order. A subscriber that resumes reads what it missed and joins the hub under
// the lock that those deliveries hold, so it meets no gap and no repeat.
//
// The methods are safe for concurrent use. Only those that take a context block.
package history

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"unsafe"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// History is one node's access to the stored topics.
type History struct {
	server    *loop.Server
	hub       *hub.Hub
	retention config.History
	log       atomic.Pointer[stored.Log] // nil until Start

	failures    prometheus.Counter
	resumes     map[bool]prometheus.Counter // by whether nothing was missing
	lastWarning atomic.Int64                // Unix seconds
}

// New returns the history of the topics that the hub's rules store.
func New(server *loop.Server, topics *hub.Hub, retention config.History) *History {
	m := server.Metrics
	resumes := m.CounterVec("history_resumes_total", "Subscriptions that named a position, by whether nothing was missing.", "recovered")
	h := &History{
		server: server, hub: topics, retention: retention,
		failures: m.Counter("history_failures_total", "Publications to history topics that the store did not confirm."),
		resumes:  map[bool]prometheus.Counter{true: resumes.WithLabelValues("true"), false: resumes.WithLabelValues("false")},
	}
	m.GaugeFunc("history_topics", "Topics whose offset the history knows.", func() int64 { return int64(h.usage().Topics) })
	m.GaugeFunc("history_publications", "Publications that the history keeps.", func() int64 { return int64(h.usage().Publications) })
	m.GaugeFunc("history_bytes", "What counts towards --max-history-bytes.", func() int64 { return int64(h.usage().Bytes) })
	return h
}

// Start loads the history from s. Until then writes and Barrier fail, and nothing may be read.
func (h *History) Start(ctx context.Context, s *store.Store) error {
	log, err := stored.Open(ctx, s, stored.Options{
		History: h.retention, Observer: &observer{History: h}, MaxWaitingBytes: h.server.Limits.QueueBytes.Max, Owner: ownerOf,
	})
	if err != nil {
		return fmt.Errorf("open the history: %w", err)
	}
	h.log.Store(log)
	return nil
}

func (h *History) usage() stored.Usage {
	if log := h.log.Load(); log != nil {
		return log.Usage()
	}
	return stored.Usage{}
}

// Keeps implements hub.History.
func (h *History) Keeps(topic []byte) bool {
	return h.hub.Rules().For(unsafe.String(unsafe.SliceData(topic), len(topic))).Stored()
}

// observer delivers what has been stored.
type observer struct {
	*History
	publication hub.Publication // reused, since calls never overlap
}

// Pace waits for loops that are behind, because a stored publication cannot be refused.
func (o *observer) Pace(ctx context.Context) { o.hub.AwaitRoom(ctx) }

func (o *observer) Stored(id uint64, topic string, epoch uint64, e stored.Entry) {
	o.publication = publication(id, topic, epoch, e)
	o.hub.Deliver(&o.publication)
}

func (o *observer) Lost(affected func(topic string) bool) {
	for _, name := range o.hub.Names() {
		if name.Pattern || o.hub.Keeps(name) && affected(name.Text) {
			o.hub.Interrupt(name)
		}
	}
}

var errNotStarted = fmt.Errorf("%w: the gateway has not started yet", store.ErrUnavailable)

// explain turns an error of the store into one for a client.
func (h *History) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, stored.ErrBusy):
		return h.server.Limits.QueueBytes.Refuse()
	case errors.Is(err, stored.ErrTooLarge):
		return hub.WithStatus(http.StatusRequestEntityTooLarge, err)
	case errors.Is(err, stored.ErrKeyReused):
		return hub.WithStatus(http.StatusUnprocessableEntity, errKeyReused)
	}
	return hub.WithStatus(http.StatusServiceUnavailable, err)
}

var errKeyReused = errors.New("this Idempotency-Key has been used for another publication to the topic")
