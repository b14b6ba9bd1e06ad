package hub

import (
	"errors"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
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
	Centrifuge             // pushes of the Centrifuge protocol
	kinds
)

// The classes that a topic counts, as indexes into shard.Counts.
const (
	classPeer   = iota // packet subscribers, listed in "peers"
	classSignal        // signalling subscribers, counted in "clients"
	classOther         // subscribers that other nodes are not told about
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

// offLoop stands in for a loop's index where sinks are concerned.
const offLoop = -1

// Client is one subscriber. It is embedded in its session, and not copied
// after its Init.
type Client struct {
	conn  *loop.Conn // nil for a sink
	id    uint64
	round uint32 // the last delivery round that reached c; only c's loop uses it
	kind  Kind
	// Presence asks for a packet when a peer leaves or, on an event stream, for the
	// joins and leaves of presence topics. It is set before the first Subscribe.
	Presence bool

	closed        bool
	unsynced      bool
	mu            sync.Mutex // guards closed, unsynced and subscriptions
	subscriptions shard.Seats[*Client]
	extra         *extras // nil for most sockets, which keeps their sessions small
}

// extras is what only some clients need.
type extras struct {
	Sink                           // nil if the client has a connection
	account   *limit.Account       // see ChargeTo
	identity  Identity             // zero unless the client is a member of presence topics
	listening shard.Seats[*Client] // in Hub.listeners; guarded by Client.mu
}

func (c *Client) extras() *extras {
	if c.extra == nil {
		c.extra = new(extras)
	}
	return c.extra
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
	c.extras().Sink = sink
}

// ChargeTo counts c's subscriptions on an account, which may be nil. It is called before
// the first Subscribe, for a sink or a mounted handler's client, which any goroutine may use.
// Other clients subscribe on their loop, and count on their connection's account.
func (c *Client) ChargeTo(account *limit.Account) {
	if account != nil {
		c.extras().account = account
	}
}

// Account returns the account of c's user, which may be nil.
func (c *Client) Account() *limit.Account {
	switch {
	case c.staysOnLoop():
		return c.conn.Account()
	case c.extra != nil:
		return c.extra.account
	}
	return nil
}

func (c *Client) staysOnLoop() bool {
	return c.conn != nil && c.kind != TextSocket && c.kind != TextStream
}

// countSubscriptions adds n to the node's total and to the user's.
func (h *Hub) countSubscriptions(c *Client, n int) {
	if c.isWatcher() {
		return
	}
	h.subscriptions.Add(int64(n))
	if c.staysOnLoop() {
		c.conn.CountSubscriptions(n)
	} else {
		c.Account().Add(limit.Subscriptions, n)
	}
}

// Conn returns the client's connection.
func (c *Client) Conn() *loop.Conn { return c.conn }

// ID implements shard.Member.
func (c *Client) ID() uint64 { return c.id }

// Home implements shard.Member. Each loop has two homes. The odd one is for
// packet clients, so that listing and greeting peers visits nobody else.
func (c *Client) Home() int {
	switch {
	case c.conn == nil:
		return 2 * offLoop
	case c.kind == Packets:
		return 2*c.conn.Loop().Index() + 1
	}
	return 2 * c.conn.Loop().Index()
}

// loopOf returns the index of the loop that serves a, or offLoop.
func loopOf(a audience) int { return a.Home() >> 1 }

func holdsPeers(a audience) bool { return a.Home()&1 == 1 }

// Class implements shard.Member.
func (c *Client) Class() int { return min(int(c.kind), classOther) }

// loop returns the client's loop, or nil for a sink.
func (c *Client) loop() *loop.Loop {
	if c.conn == nil {
		return nil
	}
	return c.conn.Loop()
}

// Subscribed reports whether c subscribes to topic.
func (c *Client) Subscribed(topic []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.subscriptions.Get(shard.Name{Text: view(topic)}) != nil
}

// Topics returns the topics and patterns that c subscribes to, sorted.
func (c *Client) Topics() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	topics := make([]string, 0, c.subscriptions.Len())
	for sub := range c.subscriptions.All {
		topics = append(topics, sub.Name().Text)
	}
	slices.Sort(topics)
	return topics
}

// isWatcher reports whether c stands in for a subscriber that is about to join; see Watch.
func (c *Client) isWatcher() bool { return c.extra != nil && c.extra.Sink == Sink(deaf{}) }

// ErrClosed is for a subscription by a client that has gone.
var ErrClosed = errors.New("the subscriber is closed")

// Subscribe adds all of names or none. Those that c already has stay as they are.
func (h *Hub) Subscribe(c *Client, names ...shard.Name) error {
	return h.subscribe(c, names, h.join)
}

// Restore is Subscribe for what c had before a restart or on another node, which its user's share does not refuse.
func (h *Hub) Restore(c *Client, names ...shard.Name) error { return h.subscribe(c, names, h.seat) }

func (h *Hub) subscribe(c *Client, names []shard.Name, join func(*Client, shard.Name) (*subscription, error)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	added := make([]*subscription, 0, 8)
	for _, name := range names {
		if c.subscriptions.Get(name) != nil {
			continue
		}
		sub, err := join(c, name)
		if err != nil {
			for _, sub := range added {
				c.subscriptions.Remove(sub)
				h.leave(c, sub)
			}
			return err
		}
		added = append(added, sub)
	}
	return nil
}

// Share replaces each of topics that c subscribes to with the table's copy of
// the text, so that a caller who keeps the list stores no name twice.
func (c *Client) Share(topics []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, topic := range topics {
		if sub := c.subscriptions.Get(shard.Name{Text: topic}); sub != nil {
			topics[i] = sub.Name().Text
		}
	}
}

// Unsubscribe removes name, if c has it. For a packet client it runs on c's loop.
func (h *Hub) Unsubscribe(c *Client, name shard.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if sub := c.subscriptions.Get(name); sub != nil {
		c.subscriptions.Remove(sub)
		h.leave(c, sub)
	}
}

// Close removes all of c's subscriptions and refuses later ones. For a packet
// client it runs on c's loop.
func (h *Hub) Close(c *Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.subscriptions.Clear(func(sub *subscription) { h.leave(c, sub) })
}

func (h *Hub) join(c *Client, name shard.Name) (*subscription, error) {
	if err := c.Account().Check(limit.Subscriptions, 1, h.limits.TotalSubscriptions.Max); err != nil {
		return nil, err
	}
	return h.seat(c, name)
}

// seat is join without regard to the user's share.
func (h *Hub) seat(c *Client, name shard.Name) (*subscription, error) {
	// A watcher only stands in for a subscriber, so its subscriptions are checked
	// against the total but not added to it. Otherwise the two would count twice.
	total := int(h.subscriptions.Load())
	if c.isWatcher() {
		total += c.subscriptions.Len()
	}
	switch {
	case c.closed:
		return nil, ErrClosed
	case c.subscriptions.Len() >= h.limits.Subscriptions.Max:
		return nil, h.limits.Subscriptions.Refuse()
	case total >= h.limits.TotalSubscriptions.Max:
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
	if err := h.roomToAnnounce(c, name); err != nil {
		return nil, err
	}
	if c.Presence {
		c.extras() // listen needs it, and other goroutines read the pointer once c is in the table
	}
	sub, err := h.table.Join(name, c)
	if err != nil {
		return nil, err
	}
	c.subscriptions.Add(sub)
	h.countSubscriptions(c, 1)
	name = sub.Name() // the table's copy of the text may be kept
	h.tellCluster(c, name.Text, true)
	if c.Presence && !name.Pattern && (c.kind == Packets || h.HasPresence(name.Text)) {
		h.listen(c, name)
	}
	h.announceMember(c, name, true)
	return sub, nil
}

func (h *Hub) leave(c *Client, sub *subscription) {
	name := sub.Name()
	h.stopListening(c, name)
	h.tellCluster(c, name.Text, false)
	h.announceMember(c, name, false)
	h.table.Leave(sub)
	h.countSubscriptions(c, -1)
	if c.kind == Packets {
		h.announce(c.conn.Loop(), packet.Unsubscribe, []byte(name.Text), c.id, nil)
	}
}
