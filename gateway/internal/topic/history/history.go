// Package history keeps the publications of chosen topics, and lets a subscriber resume where it left off.
//
// The hub hands such a publication to Append and does not deliver it. Once it is stored, each node that wants it
// delivers it through its partition's feed. A subscriber that resumes reads what it missed through a cursor, and joins the
// hub under the lock that those deliveries hold, so it meets no gap and no repeat.
//
// The methods are safe for concurrent use. Only those that take a context block.
package history

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Idempotency keys may take an eighth of the flag's pool, at keyBytes each, up to maxKeys.
const keyShare, keyBytes, maxKeys = 8, 128, 1 << 18

// History is one node's access to the stored topics.
type History struct {
	// Tune, if set, changes the store's options. It is set before Start.
	Tune func(*stored.Options)

	server *loop.Server
	hub    *hub.Hub
	config config.History

	sliceWork int // which tests lower

	opening sync.Mutex
	store   *store.Store           // nil until Start; guarded by opening
	open    atomic.Pointer[opened] // nil while the store has no history, and no rule asks for one

	failures    prometheus.Counter
	evicted     *prometheus.CounterVec
	resumes     map[bool]prometheus.Counter // by whether nothing was missing
	lastWarning atomic.Int64                // Unix seconds
}

// opened is a history that has been loaded.
type opened struct {
	*stored.History
	ctx   context.Context // ends when the store closes
	feeds []*feed         // by partition
	// gate is held to deliver, and so to change a feed's place. A subscriber joins under its read lock.
	gate sync.RWMutex
}

// New returns the history of the topics that the hub's rules store.
func New(server *loop.Server, topics *hub.Hub, cfg config.History) *History {
	m := server.Metrics
	resumes := m.CounterVec("history_resumes_total", "Subscriptions that named a position, by whether nothing was missing.", "recovered")
	h := &History{
		server: server, hub: topics, config: cfg, sliceWork: sliceWork,
		failures: m.Counter("history_failures_total", "Publications to history topics that the store did not confirm."),
		evicted:  m.CounterVec("history_evicted_total", "Publications that this node has dropped early, because their pool was full.", "pool", ""),
		resumes:  map[bool]prometheus.Counter{true: resumes.WithLabelValues("true"), false: resumes.WithLabelValues("false")},
	}
	m.GaugeFunc("history_topics", "Topics whose offset the history knows.", func() int64 { return int64(h.usage().Topics) })
	m.GaugeFunc("history_publications", "Publications that the history keeps.", func() int64 { return int64(h.usage().Publications) })
	m.GaugeFunc("history_bytes", "What counts towards the history's pools.", func() int64 { return int64(h.usage().Bytes) })
	return h
}

// Start gives the history its store, and loads what that has. No size or pool applies until SetRules has followed.
func (h *History) Start(ctx context.Context, s *store.Store) error {
	h.opening.Lock()
	defer h.opening.Unlock()
	h.store = s
	if err := h.load(ctx, false); err != nil {
		return fmt.Errorf("open the history: %w", err)
	}
	return nil
}

// ErrNoStore is for rules that store a topic, in a gateway that has started without a store.
var ErrNoStore = errors.New("the gateway runs without a store")

// SetRules applies sizes, TTLs and pools to what is stored. It comes before the hub uses the rules, and loads the history
// if the store has one or the rules ask for one.
func (h *History) SetRules(ctx context.Context, set *rules.Set) error {
	h.opening.Lock()
	defer h.opening.Unlock()
	if h.open.Load() == nil {
		if err := h.load(ctx, set.AnyStored()); err != nil {
			return fmt.Errorf("open the history: %w", err)
		}
	}
	o := h.open.Load()
	if o == nil {
		return nil
	}
	kept := stored.Rules{
		Retention: func(topic string) (stored.Retention, bool) {
			rule := set.For(topic)
			return retentionOf(rule), rule.Stored()
		},
		MaxKeys: min(max(set.Pools()[0].MaxBytes/keyShare/keyBytes, 1), maxKeys),
	}
	for _, pool := range set.Pools() {
		kept.Pools = append(kept.Pools, stored.Pool(pool))
		h.evicted.WithLabelValues(pool.Name)
	}
	if err := o.SetRules(ctx, kept); err != nil {
		h.server.Log.Warn("the history will get its rules when the store takes them", "error", err)
	}
	if len(h.hub.Names()) > 0 { // they may be subscribed to topics that are stored from now on
		for _, p := range o.Partitions {
			p.Use()
		}
	}
	return nil
}

func retentionOf(rule *rules.Rule) stored.Retention {
	return stored.Retention{Size: rule.Size, TTL: rule.TTL, Pool: stored.Pool(rule.Pool).ID()}
}

func (h *History) load(ctx context.Context, create bool) (err error) {
	switch {
	case h.store == nil && create:
		return ErrNoStore
	case h.store == nil:
		return nil
	case !create:
		if exists, err := stored.Exists(ctx, h.store); !exists {
			return err
		}
	}
	o := new(opened)
	options := stored.Options{
		Partitions: h.config.Partitions, MaxWaitingBytes: h.server.Limits.QueueBytes.Max, Owner: OwnerOf,
		Evicted: func(pool stored.Pool, count int) { h.evicted.WithLabelValues(pool.Name).Add(float64(count)) },
		Observer: func(p *stored.Partition) stored.Observer {
			o.feeds = append(o.feeds, newFeed(h, o, p))
			return o.feeds[p.Index]
		},
	}
	if h.Tune != nil {
		h.Tune(&options)
	}
	o.History, err = stored.Open(ctx, h.store, options)
	if err != nil {
		return err
	}
	if have, want := len(o.feeds), h.config.Partitions; want != 0 && want != have {
		h.server.Log.Warn("--history-partitions counts only for a new history; this one keeps its number", "partitions", have)
	}
	var cancel context.CancelFunc
	o.ctx, cancel = context.WithCancel(context.Background())
	h.store.OnClose(cancel)
	h.open.Store(o)
	return nil
}

var errNotStarted = fmt.Errorf("%w: the gateway has not started yet", store.ErrUnavailable)

// opened returns the history, or the error for a client.
func (h *History) opened() (*opened, error) {
	if o := h.open.Load(); o != nil {
		return o, nil
	}
	return nil, h.explain(errNotStarted)
}

func (o *opened) feedOf(topic string) *feed {
	return o.feeds[stored.PartitionOf(bytesOf(topic), len(o.feeds))]
}

func (h *History) usage() stored.Usage {
	if o := h.open.Load(); o != nil {
		return o.Usage()
	}
	return stored.Usage{}
}

// bytesOf returns text as bytes without copying, for a callee that only reads them.
func bytesOf(text string) []byte { return unsafe.Slice(unsafe.StringData(text), len(text)) }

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
	case errors.Is(err, stored.ErrNoPublication):
		return hub.ErrNoPublication
	}
	return hub.WithStatus(http.StatusServiceUnavailable, err)
}

var errKeyReused = errors.New("this Idempotency-Key has been used for another publication to the topic")
