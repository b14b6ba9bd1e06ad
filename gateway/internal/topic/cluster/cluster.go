// Package cluster makes several nodes on one NATS behave as one gateway: it
// carries publications and direct messages, keeps the rosters of the topics
// that this node is in, watches which nodes are alive, and finds out what was
// missed after a break.
//
// Everything that one node sends to another arrives in order, whatever the
// subject: one goroutine sends (send.go), over one connection, and one
// goroutine receives from one channel (receive.go). The rest builds on that.
//
// # Invariants
//
//   - A node subscribes to a topic's subject while it has a subscriber there, and
//     knows the members of those topics only.
//   - When Sync returns, every live node has acted on this node's earlier messages.
//   - Subscribers that may have missed a publication are interrupted.
//
// # States of another node
//
//   - Alive: its numbered heartbeats arrive without a gap.
//   - Broken: a heartbeat is missing, or either side has reconnected. This node
//     asks for its rosters and for the topics that it has published on since.
//   - Dead: it has been silent for deadAfter. Its members are dropped, and a
//     heartbeat brings it back as broken.
//   - Forgotten: it has said goodbye, or has been dead for forgetAfter.
package cluster

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Errors of Ask.
var (
	// ErrUnreachable means that the request did not arrive.
	ErrUnreachable = errors.New("another node or NATS cannot be reached")
	// ErrNoAnswer means that it may have.
	ErrNoAnswer = errors.New("another node did not answer in time")
)

// Cluster is this node's part in the cluster. It implements hub.Cluster, and is
// safe for concurrent use.
type Cluster struct {
	// OnChange is called, and must not block, when a node has gone or NATS has
	// come back. It is set before Start, like the services.
	OnChange func()

	hub      *hub.Hub
	server   *loop.Server
	log      *slog.Logger
	subjects subjects
	name     string
	services map[Service]Handler

	// Set by Start, before running.
	id         uint64
	conn       *nats.Conn
	maxPayload int

	running     atomic.Bool
	serving     atomic.Bool // Start has returned
	draining    atomic.Bool
	serial      atomic.Uint64
	unsureUntil atomic.Int64 // see Gone

	outbox  outbox
	inbox   chan *nats.Msg
	rosters rosters
	asks    asks
	barrier barrier

	mu    sync.RWMutex // guards nodes and their fields; the receiving goroutine writes
	nodes map[uint64]*node
	alone atomic.Bool // NATS said that nobody heard the first heartbeat

	// The sending goroutine's own.
	beat      uint32
	beatAt    time.Time
	published [buckets]uint32 // 1 + the beat after which each bucket was last used
	patterns  map[string]bool

	stop    chan struct{}
	workers sync.WaitGroup
}

// New returns a node that has not joined yet. It already takes the hub's calls.
func New(server *loop.Server, h *hub.Hub, prefix string) *Cluster {
	c := &Cluster{
		OnChange: func() {},
		hub:      h, server: server, log: server.Log, subjects: subjects(prefix + ".cluster."),
		inbox: make(chan *nats.Msg, inboxSize),
		nodes: make(map[uint64]*node), patterns: make(map[string]bool),
		stop: make(chan struct{}),
	}
	c.name, _ = os.Hostname() // for display only
	c.outbox.wake = make(chan struct{}, 1)
	c.services = map[Service]Handler{
		serviceSync:    func(r Request) { r.Reply(nil) },
		serviceDirect:  func(r Request) { c.serveDirect(r.From, r.Body, r.Reply) },
		serviceRecover: func(r Request) { c.serveRecover(r.From, r.Body, r.Reply) },
	}
	server.Metrics.GaugeFunc("cluster_nodes", "Nodes that are alive, this one included.", func() int64 { return int64(len(c.Nodes())) })
	server.Metrics.GaugeFunc("nats_connected", "1 while NATS is reachable.", func() int64 {
		if c.Connected() {
			return 1
		}
		return 0
	})
	return c
}

// DialOptions returns what the connection for Start must be made with.
func (c *Cluster) DialOptions() []nats.Option {
	return []nats.Option{
		nats.NoEcho(),
		nats.SetCustomDialer(pacedDialer{c}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if c.unsureUntil.Store(math.MaxInt64); c.running.Load() {
				c.log.Warn("NATS is unreachable; delivering on this node only", "cause", err)
			}
		}),
		nats.ReconnectHandler(func(*nats.Conn) {
			c.log.Info("NATS is back")
			c.unsureUntil.Store(time.Now().Add(deadAfter).UnixNano())
			c.enqueue(0, c.sendHeartbeat)
			time.AfterFunc(deadAfter, c.OnChange)
		}),
	}
}

// SetID gives the node its number, before Start.
func (c *Cluster) SetID(id uint64) { c.id = id }

// Start joins the cluster, and returns when the nodes that are there know this
// one. The cluster closes conn.
func (c *Cluster) Start(ctx context.Context, conn *nats.Conn) error {
	c.conn, c.maxPayload = conn, int(conn.MaxPayload())
	for _, subject := range []string{c.subjects.all(), c.subjects.node(c.id), c.subjects.replies(c.id) + "*"} {
		if _, err := conn.ChanSubscribe(subject, c.inbox); err != nil {
			conn.Close()
			return err
		}
	}
	c.running.Store(true)
	c.workers.Go(c.send)
	c.workers.Go(c.receive)
	c.enqueue(0, c.sendHeartbeat)
	for deadline := time.Now().Add(askTimeout); !c.introduced() && time.Now().Before(deadline) && ctx.Err() == nil; {
		time.Sleep(2 * time.Millisecond)
	}
	c.hub.Sync()
	c.serving.Store(true)
	return nil
}

// Drain tells the other nodes to give this one no more work.
func (c *Cluster) Drain() {
	c.draining.Store(true)
	c.enqueue(0, c.sendHeartbeat)
}

// Close sends what is queued, says goodbye and disconnects.
func (c *Cluster) Close() {
	sent := make(chan struct{})
	c.enqueue(0, func() {
		c.publish(c.subjects.all(), c.begin(kindGoodbye, 0))
		_ = c.conn.FlushTimeout(time.Second) // the others would notice in a few seconds anyway
		close(sent)
	})
	select {
	case <-sent:
	case <-time.After(2 * time.Second):
	}
	c.running.Store(false)
	close(c.stop)
	c.conn.Close()
	c.workers.Wait()
	c.asks.failAll()
	c.releaseBarrier()
}

// ID returns this node's number.
func (c *Cluster) ID() uint64 { return c.id }

// Connected reports whether NATS is reachable. It may wait for a write to NATS,
// so it is not for event loops.
func (c *Cluster) Connected() bool { return c.running.Load() && c.conn.IsConnected() }

// Interest implements hub.Cluster.
func (c *Cluster) Interest(name shard.Name, present bool) {
	c.enqueue(len(name.Text), func() {
		switch {
		case name.Pattern:
			c.setPattern(name.Text, present)
		case present:
			c.enterTopic(name.Text)
		default:
			c.leaveTopic(name.Text)
		}
	})
}
