package hub

import (
	"errors"
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Kind says in which envelope a client gets publications.
type Kind uint8

// The kinds of client.
const (
	Packets    Kind = iota // numeric packets
	Signals                // signalling messages
	Events                 // SSE events of JSON
	TextSocket             // the bare text, as a WebSocket message
	TextStream             // the bare text, as an SSE event
	kinds
)

// The classes that a topic counts, as indexes into shard.Counts.
const (
	classPeer     = iota // packet subscribers, listed in "peers"
	classSignal          // signalling subscribers, counted in "clients"
	classOther           // known to this node only
	classPresence        // packet subscribers who hear of peers that leave
)

// Sink is a subscriber without a connection of its own. Its methods run on
// publishers' goroutines, under a lock of the hub: they must not block or call
// the hub.
type Sink interface {
	// Receive may keep p, which never changes.
	Receive(p *Publication)
	// Gap says that publications may have been missed.
	Gap()
}

// offLoop is the home of sinks.
const offLoop = -1

// Client is one subscriber. It is embedded in its session, and not copied
// after its Init.
type Client struct {
	conn  *loop.Conn // nil for a sink
	id    uint64
	round uint32 // the loop's own: the last one in which c was served
	kind  Kind
	// Presence asks for a packet when a peer leaves. It is set before the first Subscribe.
	Presence bool

	closed   bool
	unsynced bool
	mu       sync.Mutex // guards closed, unsynced and seats
	seats    shard.Seats[*Client]
	sink     *Sink // a pointer keeps a socket's session in a smaller size class
}

// InitConn readies c to be served on conn. id is from Hub.IDs, or 0 if no
// other client will see it.
func (h *Hub) InitConn(c *Client, kind Kind, id uint64, conn *loop.Conn) {
	if id == 0 {
		id = maxID + h.unnumbered.Add(1)
	}
	c.conn, c.kind, c.id = conn, kind, id
}

// InitSink is InitConn for a sink; kind only decides how c is counted.
func (h *Hub) InitSink(c *Client, kind Kind, id uint64, sink Sink) {
	h.InitConn(c, kind, id, nil)
	c.sink = &sink
}

// Conn returns the client's connection.
func (c *Client) Conn() *loop.Conn { return c.conn }

// ID implements shard.Member.
func (c *Client) ID() uint64 { return c.id }

// Home implements shard.Member.
func (c *Client) Home() int {
	if c.conn == nil {
		return offLoop
	}
	return c.conn.Loop().Index()
}

// Class implements shard.Member.
func (c *Client) Class() int {
	if c.Presence {
		return classPresence
	}
	return min(int(c.kind), classOther)
}

// ErrClosed is for a subscription by a client that has gone.
var ErrClosed = errors.New("the subscriber is closed")

// Subscribe adds all of names or none. Those that c already has stay as they are.
func (h *Hub) Subscribe(c *Client, names ...shard.Name) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	added := make([]*shard.Seat[*Client], 0, 8)
	for _, name := range names {
		if c.seats.Get(name) != nil {
			continue
		}
		seat, err := h.join(c, name)
		if err != nil {
			for _, seat := range added {
				c.seats.Remove(seat)
				h.leave(c, seat)
			}
			return err
		}
		added = append(added, seat)
	}
	return nil
}

// Share replaces each of topics that c subscribes to with the table's copy of the text.
func (c *Client) Share(topics []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, topic := range topics {
		if seat := c.seats.Get(shard.Name{Text: topic}); seat != nil {
			topics[i] = seat.Name().Text
		}
	}
}

// Unsubscribe removes name, if c has it. For a packet client it runs on c's loop.
func (h *Hub) Unsubscribe(c *Client, name shard.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if seat := c.seats.Get(name); seat != nil {
		c.seats.Remove(seat)
		h.leave(c, seat)
	}
}

// Close removes all of c's subscriptions, for good. For a packet client it
// runs on c's loop.
func (h *Hub) Close(c *Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.seats.Clear(func(seat *shard.Seat[*Client]) { h.leave(c, seat) })
}

func (h *Hub) join(c *Client, name shard.Name) (*shard.Seat[*Client], error) {
	switch {
	case c.closed:
		return nil, ErrClosed
	case c.seats.Len() >= h.limits.Subscriptions.Max:
		return nil, h.limits.Subscriptions.Refuse()
	case h.subscriptions.Load() >= int64(h.limits.TotalSubscriptions.Max):
		return nil, h.limits.TotalSubscriptions.Refuse()
	case name.Pattern && !h.table.Has(name):
		_, patterns := h.table.Size()
		if err := h.limits.Patterns.Check(patterns + 1); err != nil {
			return nil, err
		}
	}
	if h.Cluster != nil {
		if err := h.Cluster.RoomToJoin(); err != nil {
			return nil, err
		}
	}
	seat, err := h.table.Join(name, c)
	if err != nil {
		return nil, err
	}
	c.seats.Add(seat)
	h.subscriptions.Add(1)
	h.tellCluster(c, seat.Name().Text, true)
	return seat, nil
}

func (h *Hub) leave(c *Client, seat *shard.Seat[*Client]) {
	topic := seat.Name().Text
	h.tellCluster(c, topic, false)
	h.table.Leave(seat)
	h.subscriptions.Add(-1)
	if c.kind == Packets {
		h.announce(c.conn.Loop(), packet.Unsubscribe, []byte(topic), c.id, nil)
	}
}
