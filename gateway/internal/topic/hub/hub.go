// Package hub is the one topic space that the client protocols, the back-end
// API and engines share. It knows no protocol: each registers its Envelope, and
// takes its clients' requests to Subscribe and Publish. The hub hands a publication
// to every loop that has a subscriber, and each loop encodes it once per protocol.
//
// Its methods are safe for concurrent use and never block, unless they say so.
package hub

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

type audience = shard.Audience[*Client]

// Hub is one node's topics.
type Hub struct {
	// Cluster is nil on a single node. It is set before the hub is used.
	Cluster Cluster
	// Engines is the attached pub/sub engines. It is set before the hub is used.
	Engines Engines
	// Verifier is nil when authorisation is off. It is set before the hub is used.
	Verifier *auth.Verifier
	// IDs numbers the clients that have a socket or a mailbox.
	IDs IDs
	// History is set before the loops start, like the next field.
	History History
	// OnPresence, if set, is called when a client of this node joins or leaves a
	// presence topic. It runs under a lock, so it must not block or call the hub.
	OnPresence func(topic string, who Identity, joined bool)
	// OnRules, if set, is called when the rules have changed. It must not block.
	OnRules func()
	// Tap, if set, is called with each publication's topic, on the publisher's goroutine.
	Tap atomic.Pointer[func(topic []byte)]

	rules  atomic.Pointer[rules.Set]
	server *loop.Server
	limits *limit.Set
	table  *shard.Table[*Client]
	// listeners has those of table's subscriptions that get joins and leaves.
	listeners *shard.Table[*Client]
	// clientPatterns has the Wildcard subscriptions, which table lacks.
	clientPatterns *clientPatterns
	wildcards      sync.Map // a wildcard for each of those, by its *subscription

	protocols [maxKinds]Protocol // by Kind.index
	kinds     uint8              // how many of those are registered

	locals []local // by loop
	stored local   // for Deliver

	offLoopGate sharedGate
	heldBytes   atomic.Int64 // in all gates

	fillQueues []fillQueue // by loop
	homesGiven atomic.Uint64

	latest allValues

	subscriptions atomic.Int64
	unnumbered    atomic.Uint64
	publishedOff  atomic.Int64 // publications from other goroutines than loops
	forbidden     prometheus.Counter
}

// local is one loop's scratch space, which keeps a publication from allocating.
type local struct {
	draft        Publication
	announcement Publication
	audiences    []audience
	peers        []uint64
	round        uint32 // numbers the publications that match several topics or patterns
	gate         gate
	refills      refills
	published    atomic.Int64
	_            [64]byte // keeps the next loop's fields off this cache line
}

// New returns an empty hub. onInterest is called when a name gets its first
// subscriber and when it loses its last. It runs under a lock, so it must not
// block or call the hub.
func New(server *loop.Server, onInterest func(name shard.Name, present bool)) *Hub {
	h := &Hub{server: server, limits: server.Limits, locals: make([]local, len(server.Loops))}
	for _, l := range server.Loops {
		h.fillQueues = append(h.fillQueues, fillQueue{hub: h, loop: l, round: fillRound{runs: make(map[groupSet]*Run)}})
	}
	h.rules.Store(rules.New(rules.Policy{}))
	h.Register(Protocol{})                 // the zero Kind
	h.unnumbered.Store(rand.Uint64() >> 2) // so that no two nodes give out the same id
	h.clientPatterns = newClientPatterns(h)
	h.listeners = shard.NewTable[*Client](func(shard.Name, bool) {})
	h.table = shard.NewTable[*Client](func(name shard.Name, present bool) {
		if h.Cluster != nil {
			h.Cluster.Interest(name, present)
		}
		onInterest(name, present)
	})

	h.measureLatest()
	m := server.Metrics
	h.forbidden = m.Refusals("forbidden")
	m.GaugeFunc("subscriptions", "Subscriptions to topics and patterns.", h.subscriptions.Load)
	m.GaugeFunc("topics", "Topics with a subscriber on this node.", func() int64 {
		topics, _ := h.table.Size()
		return int64(topics)
	})
	m.CounterFunc("publications_total", "Publications to topics, other nodes' included.", func() int64 {
		total := h.publishedOff.Load()
		for i := range h.locals {
			total += h.locals[i].published.Load()
		}
		return total
	})
	return h
}

// localOf returns the scratch space for a caller on the loop from, which may be nil.
func (h *Hub) localOf(from *loop.Loop) *local {
	if from == nil {
		return new(local)
	}
	return &h.locals[from.Index()]
}

// Names returns every topic and pattern with a subscriber on this node.
func (h *Hub) Names() []shard.Name { return h.table.Names() }

// Page lists this node's topics; see shard.Table.Page.
func (h *Hub) Page(after *string, limit int) []shard.Summary { return h.table.Page(after, limit) }
