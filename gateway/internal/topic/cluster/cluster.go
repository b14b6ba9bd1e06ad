// Package cluster makes several nodes on one NATS behave as one gateway. It
// carries publications, direct messages and requests, keeps the rosters of the
// topics that this node is in, and watches which nodes are alive.
//
// NATS may lose, repeat, delay or reorder any message. So each pair of nodes has
// a link (package link), which repairs that. Everything except heartbeats travels
// as records on links. A node tells the others which names (topics and patterns) it
// wants, and they send it only the publications that match.
//
// # Invariants
//
//   - Within one epoch of a link, records arrive once and in order.
//   - A node gives each of its publications a rising number, the serial.
//   - A node is complete up to another's serial if each local subscriber has got
//     that node's publications up to there, or has been interrupted (told of a loss).
//     It tracks that serial for every other node.
//   - Before a node sends anything on a name that another has begun to want, it
//     reports whether it has published there since that serial (interest.go).
//   - A node that is gone cannot report, so other nodes and the store do (departed.go).
//   - Timeouts decide when to stop waiting for a node, never whether something was lost.
//
// # States of another node
//
//   - Opening: a heartbeat has arrived, and the link is in a new epoch. Each side
//     lists what it wants, and is sent the rosters and told what it has missed.
//   - Open: publications flow.
//   - Late: it has not responded for lateTicks. Its records are kept for it, but
//     Sync does not wait for it and requests are refused.
//   - Dead: it has been silent for deadTicks, or was late while its backlog was
//     too large. The link and its members are dropped. A heartbeat makes it opening.
//   - Left: it has said goodbye. Nothing from it counts any more.
//
// # Goroutines
//
// A publisher takes no lock. It copies its publication, and adds it to the outbox (outbox.go).
// Whoever takes Cluster.mu first hands the outbox's entries to the links, by reference (lock.go).
// So under the lock, all is as if publications had been made there.
//
// One goroutine copies records into frames and writes them to NATS, outside the lock (send.go).
// Another handles what arrives and changes nodes' states, and never waits for a loop (receive.go).
// A change of state is made whole under the lock, and reaches the hub and the
// callers who wait when the lock is released.
package cluster

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

const (
	// joinTimeout is how long a starting node waits for nodes that do not respond.
	joinTimeout = 3 * time.Second
	// leaveTimeout is how long a stopping node waits for its last records to arrive.
	leaveTimeout = 2 * time.Second
)

// Cluster is this node's part in the cluster. It implements hub.Cluster, and is
// safe for concurrent use.
type Cluster struct {
	// The exported fields are set before Start, and their functions must not block.

	// OnGone is called when Gone has become true for a node.
	OnGone func()
	// OnRejoin is called when a link opens between two nodes that both went on
	// serving without it, before anything arrives on it.
	OnRejoin func()

	hub      *hub.Hub
	server   *loop.Server
	log      *slog.Logger
	subjects subjects
	name     string
	instance uint64 // tells this process from another that was given the same id
	started  time.Time
	seed     maphash.Seed
	services map[Service]Handler
	resets   prometheus.Counter

	// Set before the goroutines start.
	id     uint64
	store  *store.Store
	keeper *store.Keeper // of the cluster's own connection
	notes  *meta.Meta

	connected atomic.Bool
	inbox     chan *nats.Msg
	wake      chan struct{} // wakes the sending goroutine
	resume    chan struct{} // wakes the receiving one, for records that have not been handled

	// What publishers use, without mu.
	waiting atomic.Int64 // see measureBacklog
	wanted  wantFilter
	outbox  outbox
	rosters rosters

	mu         sync.Mutex // taken through lock and unlock
	afterwards []func()   // see later
	awaited    func()     // see await
	sendDue    bool       // unlock is to wake the sending goroutine
	marks      slab       // for the outbox's marks
	collected  []*entry   // scratch space for collect

	phase     phase
	draining  bool
	nodes     map[uint64]*node
	alive     []*node // the nodes that have a link
	departed  departed
	epoch     uint64 // the highest that any link has had
	tick      int    // counts the receiving goroutine's ticks
	brokeAt   int    // the last tick at which this node was cut off
	foreignAt int    // the last tick at which a node of another wire version was heard
	alone     bool   // NATS said that nobody received Start's probe
	duplicate bool   // another process has this node's id
	beat      uint64
	beatDue   bool
	serial    uint64          // of the last publication that was collected
	published [buckets]uint64 // the serial of the last publication in each bucket
	patterns  map[string]struct{}
	changes   uint64 // counts changes in the names that this node wants
	barrier   barrier
	lastAsk   uint64
	asks      map[uint64]*ask // that await an answer, by number
	scratch   [1024]byte      // see record

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

type phase uint8

const (
	phaseNew phase = iota
	phaseJoining
	phaseServing
	phaseLeaving
	phaseClosed
)

// New returns a node that has not joined yet. It already takes the hub's calls.
func New(server *loop.Server, h *hub.Hub, prefix string) *Cluster {
	c := &Cluster{
		OnGone: func() {}, OnRejoin: func() {},
		hub: h, server: server, log: server.Log, subjects: subjects(prefix + ".cluster."),
		instance: uint64(rand.Uint32()), started: time.Now(), seed: maphash.MakeSeed(),
		inbox: make(chan *nats.Msg, inboxSize), wake: make(chan struct{}, 1), resume: make(chan struct{}, 1),
		nodes: make(map[uint64]*node), asks: make(map[uint64]*ask), brokeAt: longAgo, foreignAt: longAgo,
	}
	c.name, _ = os.Hostname() // for display only
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.services = make(map[Service]Handler)
	c.outbox.newest.Store(new(entry))
	c.registerMetrics()
	return c
}

func (c *Cluster) registerMetrics() {
	m := c.server.Metrics
	gauge := func(name, help string, read func() int) {
		m.GaugeFunc(name, help, func() int64 {
			c.lock()
			defer c.unlock()
			return int64(read())
		})
	}
	oneIf := func(condition bool) int {
		if condition {
			return 1
		}
		return 0
	}
	m.GaugeFunc("cluster_nodes", "Nodes that are alive, this one included.", func() int64 { return int64(len(c.Nodes())) })
	gauge("nats_connected", "1 while NATS is reachable.", func() int { return oneIf(c.Connected()) })
	gauge("cluster_incompatible", "1 while a node with another cluster protocol uses the same prefix.", func() int {
		return oneIf(c.tick-c.foreignAt < deadTicks)
	})
	gauge("cluster_backlog_bytes", "Bytes waiting to be sent to other nodes.", func() int {
		all, _ := c.backlog()
		return all
	})
	gauge("cluster_overdraft_bytes", "Weight of other nodes' publications that wait in full event loops.", func() (sum int) {
		for _, n := range c.nodes {
			sum += n.source.Overdraft()
		}
		return sum
	})
	c.resets = m.Counter("cluster_link_resets_total", "Links to other nodes that were given up.")
}

// SetID gives the node its number, before Start.
func (c *Cluster) SetID(id uint64) { c.id = id }

// ID returns this node's number.
func (c *Cluster) ID() uint64 { return c.id }

var errDuplicateID = errors.New("a running node has this node's id, so the store in NATS was replaced or rewound: restart all nodes")

// Start joins the cluster, after Dial. It returns when the nodes that respond
// have links with this one.
func (c *Cluster) Start(ctx context.Context, notes *meta.Meta) error {
	c.notes = notes
	c.lock()
	c.phase = phaseJoining
	c.beatSoon()
	c.unlock()
	c.readDepartures(ctx)
	if err := c.listen(ctx); err != nil {
		return err
	}
	c.probe() // listen has used up an answer
	c.workers.Go(c.send)
	c.workers.Go(c.receive)
	c.workers.Go(c.watchDepartures)
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	c.await(ctx, c.joined)

	c.lock()
	defer c.unlock()
	if c.duplicate {
		return errDuplicateID
	}
	c.setPhase(phaseServing)
	c.beatSoon()
	return nil
}

// Drain tells the other nodes to give this one no more work.
func (c *Cluster) Drain() {
	c.lock()
	defer c.unlock()
	c.draining = true
	c.beatSoon()
}

// Close sends what is queued, says goodbye and disconnects.
func (c *Cluster) Close() {
	c.leave()
	c.cancel()
	c.keeper.Close() // ends a write that is blocked
	c.workers.Wait()

	c.lock()
	defer c.unlock()
	for _, n := range c.alive {
		c.failAsks(n)
	}
	c.phase, c.alive = phaseClosed, nil
	c.connected.Store(false)
	c.startRound()
	c.finishRounds() // all of them, since no node is left to wait for
}
