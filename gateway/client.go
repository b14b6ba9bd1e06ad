package gateway

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Client is a connection of a mounted path. Its subscriptions end with it, and
// with authorisation on they and its publications are held to its token. Its
// methods are safe for concurrent use. Those that take a context wait for the
// store, so a Handler must not call them itself; the others never block.
type Client struct {
	pubsub
	member       hub.Client
	stream       bool
	hasByteLimit bool // its endpoint bounds a message in bytes
	subprotocol  string
	handler      Handler // used on the loop only

	outMu        sync.Mutex
	out          []outgoing
	outBytes     int
	writePending bool // a call of write is due, so push need not post another
	ended        bool
}

type outgoing struct {
	opcode ws.OpCode
	data   []byte
	code   uint16 // of a close
}

func (g *Gateway) newClient(conn *loop.Conn, kind hub.Kind, id uint64, grant *auth.Grant) *Client {
	c := &Client{stream: kind == g.streamKind}
	c.gateway, c.direct = g, &c.member
	g.node.Hub.InitConn(&c.member, kind, id, conn)
	c.member.Roam(conn.Account())
	c.member.SetGrant(grant)
	return c
}

// Subject returns the "sub" of the client's token, if any.
func (c *Client) Subject() string { return c.member.Grant().Subject() }

// Subprotocol returns the WebSocket subprotocol that was agreed, or "".
func (c *Client) Subprotocol() string { return c.subprotocol }

// Send sends a text message, or on a stream an event. It does not keep text.
func (c *Client) Send(text []byte) error {
	if !utf8.Valid(text) {
		return errors.New("a text message must be valid UTF-8")
	}
	return c.push(outgoing{opcode: ws.OpText, data: text})
}

// SendBinary sends a binary message on a WebSocket. It does not keep data.
func (c *Client) SendBinary(data []byte) error {
	if c.stream {
		return errors.New("an event stream carries text only")
	}
	return c.push(outgoing{opcode: ws.OpBinary, data: data})
}

// Close closes the connection, after what has been sent.
func (c *Client) Close() { _ = c.CloseWith(int(loop.Normal.Code), "") } // fails only if it is closed

// CloseWith is Close with a WebSocket close code, and a reason of at most 123 bytes. An
// application's own codes are 4000 to 4999. A stream has no codes: for any above 1001, it
// gets the reason as an error event.
func (c *Client) CloseWith(code int, reason string) error {
	const maxReason = ws.MaxControlFramePayloadSize - 2
	if _, err := frame.ParseClose([]byte{byte(code >> 8), byte(code)}); err != nil || code != int(uint16(code)) {
		return fmt.Errorf("%d is not a close code that may be sent", code)
	}
	if len(reason) > maxReason || !utf8.ValidString(reason) {
		return fmt.Errorf("a close reason must be valid UTF-8 of at most %d bytes", maxReason)
	}
	return c.push(outgoing{opcode: ws.OpClose, data: []byte(reason), code: uint16(code)})
}

func (c *Client) push(m outgoing) error {
	const messageOverhead = 32 // bytes counted for each message beside its data
	c.outMu.Lock()
	defer c.outMu.Unlock()
	pending := c.gateway.node.Server.Limits.PendingBytes
	switch {
	case c.ended:
		return ErrClosed
	case m.opcode == ws.OpClose:
		c.ended = true
	case c.outBytes > pending.Max:
		return fmt.Errorf("%w: %w", ErrBusy, pending.Refuse())
	}
	m.data = bytes.Clone(m.data)
	c.out = append(c.out, m)
	c.outBytes += len(m.data) + messageOverhead
	if !c.writePending {
		c.writePending = true
		c.member.Conn().Post(c.write)
	}
	return nil
}

// The rest runs on the connection's loop.

// call runs fn, a callback of the embedding program, and then writes what fn has sent without posting a task for it.
func (c *Client) call(fn func()) {
	c.outMu.Lock()
	c.writePending = true
	c.outMu.Unlock()
	s := c.gateway.node.Server
	if ok := s.Metrics.Contain(s.Log, "a mounted handler", fn); !ok {
		defer c.member.Conn().Close(loop.Panicked)
	}
	c.write()
}

func (c *Client) write() {
	c.outMu.Lock()
	out := c.out
	c.out, c.outBytes, c.writePending = nil, 0, false
	c.outMu.Unlock()
	conn := c.member.Conn()
	for _, m := range out {
		switch l := conn.Loop(); {
		case m.opcode == ws.OpClose:
			conn.Close(loop.Reason{Code: m.code, Label: loop.Normal.Label, Text: string(m.data)})
		case c.stream:
			conn.Queue(l.Raw(sse.AppendEvent(l.Scratch(), "", m.data)))
		default:
			conn.Queue(l.Frame(m.opcode, m.data, conn.Deflate()))
		}
	}
}

func (c *Client) open(open OpenFunc, request *http.Request) {
	c.call(func() { c.handler = open(c, request) })
}

// clientSession is a Client as a loop.Session. It is a type of its own so that those methods are not part of Client's
// API.
type clientSession Client

// Message closes the connection if a message passes a limit, since the gateway cannot send an error in the program's
// own protocol.
func (s *clientSession) Message(data []byte, binary bool) {
	c, limits := (*Client)(s), s.gateway.node.Server.Limits
	conn := c.member.Conn()
	if err := conn.Allow(); err != nil {
		conn.Close(loop.Reason{Code: 1008, Label: limits.MessageRate.Name, Text: err.Error()})
	} else if !c.hasByteLimit && limits.PacketChars.CheckChars(data) != nil {
		conn.Close(loop.Reason{Code: 1009, Label: limits.PacketChars.Name, Text: limits.PacketChars.Error()})
	} else if c.handler.Message != nil {
		c.call(func() { c.handler.Message(data, binary) })
	}
}

// Subscriptions implements [loop.Subscriber].
func (s *clientSession) Subscriptions() []string {
	names := s.member.Subscriptions()
	s.mu.Lock()
	defer s.mu.Unlock()
	for name := range s.callbacks {
		names = append(names, name.Text)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// EndSubscription implements [loop.Subscriber].
func (s *clientSession) EndSubscription(name string) {
	s.Unsubscribe(name)
	s.UnsubscribePattern(name)
}

func (s *clientSession) Closed() {
	s.outMu.Lock()
	s.ended, s.out = true, nil
	s.outMu.Unlock()
	s.close()
	if s.handler.Close != nil {
		s.handler.Close()
	}
}
