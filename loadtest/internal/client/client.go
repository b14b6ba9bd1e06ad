// Package client speaks the client's side of each protocol on a wire.Loop. It finds a delivery by one marker byte
// and never decodes its JSON.
package client

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// Marker occurs once in every payload, near its start.
const Marker = '~'

// An Observer hears what happens to one session, on the session's loop.
type Observer interface {
	// Ready says that the server has confirmed the session's subscriptions. It may come more than once. Only the
	// peers protocol gives a peer id.
	Ready(peer int64)
	// Deliver offers a payload from its Marker on, and whatever follows it, and reports whether it was meant for this session.
	Deliver(payload []byte) bool
	// Stray reports a payload that Deliver turned down and that was no refusal.
	Stray()
	// Fail reports an ErrRefused or the loss of the connection.
	Fail(err error)
}

// Setup is what a session needs to start.
type Setup struct {
	Loop     *wire.Loop
	Target   *Target
	Source   netip.Addr // the zero value lets the kernel choose
	Name     string     // unique among the server's clients
	Room     string     // the first topic of the room
	Topics   []string   // to subscribe to; none for a session that only sends
	History  bool       // the server must keep the topic's history, so that the session can resume
	Compress bool       // the server must compress what it sends to a subscriber
	Observer Observer
}

// A Message is one publication.
type Message struct {
	Topic   string
	Payload []byte // a JSON value
	Number  uint32 // of the messages that this sender has sent before
	Peer    int64  // the addressee, if the protocol has one
}

// A Session is one client of the server.
type Session interface {
	// Publish sends m at the end of the loop's batch. It may be called once the session is ready.
	Publish(m Message)
}

// A Resumer is a subscriber that can lose its connection and ask for what it missed.
type Resumer interface {
	// Drop resets the connection, and reports whether it could at this moment.
	Drop() bool
	// Resume connects again. Observer.Ready follows when the server has confirmed the subscription.
	Resume() error
}

var (
	// ErrRefused marks an error that the server sent, as opposed to a lost connection.
	ErrRefused      = errors.New("the server refused")
	errNoHistory    = errors.New("the server keeps no history of the topic: start a gateway with --history 'bench-*'")
	errNotRecovered = errors.New("the server could not recover the messages that a subscriber missed")
)

// A Protocol opens sessions and states what their server promises.
type Protocol struct {
	Name  string
	Route string // the gateway's path for it
	// Open starts a session, which subscribes if it has topics.
	Open func(Setup) (Session, error)

	MembersSend bool // senders are subscribers, not connections of their own
	Addressed   bool // a message goes to one peer, not to the room
	LatestWins  bool // a subscriber may skip to the newest message
	OneSender   bool // a topic has one writer
	OneTopic    bool // a connection publishes and subscribes to one topic only
	Mixes       bool // its subscribers get what any other protocol that mixes has published
	Resumes     bool // its subscribers are Resumers
	OnlyStrings bool // no other payload arrives as it was sent
	Plain       bool // it has no compression
}

// Protocols lists what the generator speaks.
var Protocols = []*Protocol{
	{Name: "signal", Route: "/signal", Open: signal.open, MembersSend: true, Mixes: true},
	{Name: "peers", Route: "/peers", Open: peers.open, Mixes: true},
	{Name: "direct", Route: "/peers", Open: openDirect, MembersSend: true, Addressed: true},
	{Name: "centrifuge", Route: "/connection/websocket", Open: openCentrifuge, MembersSend: true, Mixes: true, Resumes: true},
	{Name: "sse", Route: "/signal", Open: openStream, Mixes: true, Plain: true},
	{Name: "poll", Route: "/signal", Open: openPoll, Mixes: true, Plain: true},
	{Name: "events", Route: "/events", Open: openEvents, Mixes: true, Resumes: true},
	{Name: "icepeak", Route: "/icepeak", Open: openIcepeak, LatestWins: true, OneSender: true, OneTopic: true, OnlyStrings: true},
	{Name: "seed", Route: "/seed", Open: seed.open, MembersSend: true, OneSender: true, OneTopic: true, OnlyStrings: true},
	{Name: "nchan", Route: "/nchan", Open: openNchan, MembersSend: true, OneTopic: true},
}

// API publishes with the back-end API, and has no subscribers.
var API = &Protocol{Name: "api", Route: "/api/publish", Open: openCaller}

func refusal(answer string) error {
	return fmt.Errorf("%w: %.300q", ErrRefused, strings.TrimSpace(answer))
}

// connection is what every session has: its setup and its TCP connection.
type connection struct {
	Setup
	conn  *wire.Conn
	ended bool
}

func (c *connection) dial(h wire.Handler) error {
	route := c.Target.Route
	route.Source = c.Source
	conn, err := c.Loop.Dial(route, h)
	if err == nil {
		c.conn, conn.Counted = conn, len(c.Topics) > 0
	}
	return err
}

// OnClose ends the session.
func (c *connection) OnClose(err error) {
	if c.ended {
		return
	}
	c.ended = true
	c.conn.Close()
	if errors.Is(err, io.EOF) {
		err = errors.New("the server closed the connection")
	}
	c.Observer.Fail(err)
}
