package hub

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Sink is a subscriber without a connection of its own. Its methods run on
// publishers' goroutines, under a lock of the hub: they must not block or call
// the hub.
type Sink interface {
	// Receive may keep p, which never changes.
	Receive(p *Publication)
	notified
}

// notified is what a Sink and a Mailbox have in common.
type notified interface {
	// Wake says that Client.TakeValues has something new. Publications of latest topics come only in that way.
	Wake()
	// Gap says that publications may have been missed.
	Gap()
}

// offLoop stands in for a loop's index where sinks and mailboxes are concerned.
const offLoop = -1

// Client is one subscriber and publisher. It is embedded in its session, and not copied after its Init.
//
// A client with a connection calls the hub on that connection's loop, unless it roams. A nil Client is the back end.
type Client struct {
	conn  *loop.Conn // nil for a sink or a mailbox
	id    uint64
	round uint32 // the last delivery round that reached c; only c's loop uses it
	kind  Kind

	stage         stage
	unsynced      bool       // see Settle
	mu            sync.Mutex // guards stage, unsynced and subscriptions
	subscriptions shard.Seats[*Client]
	more          atomic.Pointer[more] // nil for most sockets without a token, which keeps their sessions small
}

// stage is how far a client has come. It only rises.
type stage uint8

const (
	anonymous  stage = iota
	identified       // see Identify
	closed
)

// more is all that most sockets with a token need, in 16 bytes.
type more struct {
	grant  *auth.Grant
	extras atomic.Pointer[extras]
}

// extras is what only some clients need.
type extras struct {
	sink       notified                   // a Sink or a Mailbox; nil if the client has a connection
	groups     groupSet                   // a mailbox's, in the present fillRound
	home       int16                      // of a sink or a mailbox; see Home
	roams      bool                       // see Roam
	account    *limit.Account             // of a client that roams
	membership atomic.Pointer[membership] // nil unless the client may be a member of presence topics
	listening  shard.Seats[*Client]       // in Hub.listeners; guarded by Client.mu
	values     atomic.Pointer[values]     // see Client.values
}

var (
	noMore   more
	noExtras extras
)

// ensure returns what p points to, which it makes on first use.
func ensure[T any](p *atomic.Pointer[T]) *T {
	if p.Load() == nil {
		p.Store(new(T))
	}
	return p.Load()
}

func (c *Client) readMore() *more {
	if c == nil {
		return &noMore
	}
	return cmp.Or(c.more.Load(), &noMore)
}

// extras returns c's extras for reading.
func (c *Client) extras() *extras { return cmp.Or(c.readMore().extras.Load(), &noExtras) }

// ownExtras returns c's extras for writing.
func (c *Client) ownExtras() *extras { return ensure(&ensure(&c.more).extras) }

// InitConn readies c to be served on conn. id is from Hub.IDs, or 0 for a client that never publishes.
func (h *Hub) InitConn(c *Client, kind Kind, id uint64, conn *loop.Conn) {
	if id == 0 {
		id = maxID + h.unnumbered.Add(1)
	}
	c.conn, c.kind, c.id = conn, kind, id
}

// InitSink is InitConn for a sink, which roams.
func (h *Hub) InitSink(c *Client, kind Kind, id uint64, sink Sink) {
	h.InitConn(c, kind, id, nil)
	c.Roam(nil)
	extra := c.ownExtras()
	extra.sink, extra.home = sink, 2*offLoop
}

// InitMailbox is InitSink for a mailbox. The loops take turns to be the home of a new one.
func (h *Hub) InitMailbox(c *Client, kind Kind, id uint64, mailbox Mailbox) {
	h.InitSink(c, kind, id, nil)
	index := int16(h.homesGiven.Add(1) % uint64(len(h.fillQueues)))
	extra := c.ownExtras()
	extra.sink, extra.home = mailbox, 2*(offLoop-1-index)
}

// Roam lets any goroutine call the hub for c. What c holds then counts on account, which may be nil, and not on its
// connection's. Roam is called before c's first Subscribe or Publish.
func (c *Client) Roam(account *limit.Account) {
	extra := c.ownExtras()
	extra.roams, extra.account = true, account
}

// SetGrant says what c may do from now on, and whose publications c's are. grant is nil while authorisation is off.
func (c *Client) SetGrant(grant *auth.Grant) {
	if grant != c.Grant() {
		ensure(&c.more).grant = grant
	}
}

// Grant returns what SetGrant was given.
func (c *Client) Grant() *auth.Grant { return c.readMore().grant }

// Account returns the account of c's user, which may be nil.
func (c *Client) Account() *limit.Account {
	if c.runsOn() != nil {
		return c.conn.Account()
	}
	return c.extras().account
}

// runsOn returns the loop on which c calls the hub, or nil if that may be any goroutine.
func (c *Client) runsOn() *loop.Loop {
	if c == nil || c.extras().roams {
		return nil
	}
	return c.conn.Loop()
}

// Conn returns the client's connection.
func (c *Client) Conn() *loop.Conn { return c.conn }

// ID implements shard.Member.
func (c *Client) ID() uint64 { return c.id }

// Class implements shard.Member.
func (c *Client) Class() int { return int(c.kind.role) }

// Home implements shard.Member. Each loop has two homes. The odd one is for
// peers, so that listing and greeting them visits nobody else. Sinks have
// the home below those, and below that each loop has one for its mailboxes.
func (c *Client) Home() int {
	switch {
	case c.conn == nil:
		return int(c.extras().home)
	case c.kind.role == Listed:
		return 2*c.conn.Loop().Index() + 1
	}
	return 2 * c.conn.Loop().Index()
}

// loopOf returns the index of the loop that serves a, or offLoop.
func loopOf(a audience) int { return max(a.Home()>>1, offLoop) }

func holdsMailboxes(a audience) bool { return a.Home() < 2*offLoop }

// fillQueueAt returns the queue for the mailboxes of a home.
func (h *Hub) fillQueueAt(home int) *fillQueue { return &h.fillQueues[offLoop-1-home>>1] }

func holdsPeers(a audience) bool { return a.Home()&1 == 1 }

// Subscribed reports whether c subscribes to topic. It may still be catching up there.
func (c *Client) Subscribed(topic string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	sub := c.subscriptions.Get(shard.Name{Text: topic})
	return sub != nil && sub.Flags&undecided == 0
}

// Has reports whether c subscribes to name, or has asked to.
func (c *Client) Has(name shard.Name) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.subscriptions.Get(name) != nil
}

// Subscribing reports whether a Subscribe to name has yet to answer. Until it has, another is refused.
func (c *Client) Subscribing(name shard.Name) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.awaits(name)
}

// awaits is Subscribing for a caller that holds mu.
func (c *Client) awaits(name shard.Name) bool {
	sub := c.subscriptions.Get(name)
	return sub != nil && sub.Flags&undecided != 0
}

// countSubscriptions counts those in one state. mu is held.
func (c *Client) countSubscriptions(inState func(*subscription) bool) (n int) {
	for sub := range c.subscriptions.All {
		if inState(sub) {
			n++
		}
	}
	return n
}

// Subscriptions returns the topics and patterns that c subscribes to, sorted. It is half of [loop.Subscriber].
func (c *Client) Subscriptions() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	topics := make([]string, 0, c.subscriptions.Len())
	for sub := range c.subscriptions.All {
		if sub.Flags&undecided == 0 {
			topics = append(topics, sub.Name().Text)
		}
	}
	slices.Sort(topics)
	return topics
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
