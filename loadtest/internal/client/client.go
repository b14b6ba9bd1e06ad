// Package client speaks the client's side of each protocol on a wire.Loop. It finds a delivery by one marker byte
// and never decodes its JSON.
package client

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// Marker starts every payload. Payloads are otherwise ASCII letters, so that no protocol needs to escape them.
const Marker = '~'

// An Observer hears what happens to one session, on the session's loop.
type Observer interface {
	// Ready says that the server has confirmed the session's subscriptions. It may come more than once. Only the
	// packet protocol gives a peer id.
	Ready(peer int64)
	// Deliver offers a payload and whatever follows it, and reports whether it was meant for this session.
	Deliver(payload []byte) bool
	// Stray reports a payload that Deliver turned down and that was no refusal.
	Stray()
	// Fail reports a *Refusal or the loss of the connection.
	Fail(err error)
}

// Setup is what a session needs to start.
type Setup struct {
	Loop     *wire.Loop
	Target   *Target
	Route    wire.Route
	Name     string   // unique among the server's clients
	Room     string   // the first topic of the room
	Topics   []string // to subscribe to; none for a session that only sends
	Observer Observer
}

// A Message is one publication.
type Message struct {
	Topic   string
	Payload []byte
	Number  uint32 // of the messages that this sender has sent before
	Peer    int64  // the addressee, if the protocol has one
}

// A Session is one client of the server.
type Session interface {
	// Publish sends m at the end of the loop's batch. It may be called once the session is ready.
	Publish(m Message)
}

// A Protocol opens sessions and states what their server promises.
type Protocol struct {
	Name  string
	Route string // the gateway's path for it
	// Open starts a session, which subscribes if it has topics.
	Open func(Setup) (Session, error)

	MembersSend bool // senders are subscribers, not connections of their own
	Addressed   bool // a message goes to one peer, not to the room
	LatestWins  bool // a subscriber may skip to the newest message
	OneSender   bool // a topic has one writer, and a subscriber one topic
}

// Protocols lists what the generator speaks.
var Protocols = []*Protocol{
	{Name: "signal", Route: "/signal", Open: openSignal, MembersSend: true},
	{Name: "packet", Route: "/peers", Open: openPacket},
	{Name: "direct", Route: "/peers", Open: openDirect, MembersSend: true, Addressed: true},
	{Name: "sse", Route: "/signal", Open: openStream},
	{Name: "poll", Route: "/signal", Open: openPoll},
	{Name: "events", Route: "/events", Open: openEvents},
	{Name: "icepeak", Route: "/icepeak", Open: openIcepeak, LatestWins: true, OneSender: true},
	{Name: "seed", Route: "/seed", Open: openSeed, MembersSend: true, OneSender: true},
}

// A Refusal is the server's own "no".
type Refusal struct{ Answer string }

func (r *Refusal) Error() string { return fmt.Sprintf("the server refused: %q", r.Answer) }

func refusal(answer string) error {
	const longest = 300
	answer = strings.TrimSpace(answer)
	if len(answer) > longest {
		answer = strings.ToValidUTF8(answer[:longest], "") + "…"
	}
	return &Refusal{answer}
}

// link is the connection under a session.
type link struct {
	Setup
	conn  *wire.Conn
	ended bool
}

func (l *link) dial(h wire.Handler) error {
	conn, err := l.Loop.Dial(l.Route, h)
	if err == nil {
		l.conn = conn
	}
	return err
}

// OnClose ends the session.
func (l *link) OnClose(err error) {
	if l.ended {
		return
	}
	l.ended = true
	l.conn.Close()
	if errors.Is(err, io.EOF) {
		err = errors.New("the server closed the connection")
	}
	l.Observer.Fail(err)
}
