package icepeak

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// syncTimeout is how long a new subscription waits to hear of other nodes' writes. After that it starts from this
// node's copy, and gets the rest as updates.
const syncTimeout = 3 * time.Second

// subscriber is the output of a socket of either kind. It belongs to the connection's loop.
//
// It sends only while the socket keeps up. Otherwise it notes which paths have changed and sends their latest
// values later, so a slow reader has no backlog to be closed for.
type subscriber struct {
	conn *loop.Conn
	feed *feed

	// What waits for the socket, in the order in which it goes.
	sending *download
	answer  func()
	stale   []*subscription

	begun bool // some of sending has gone
	bare  bool // updates are the value alone
	held  bool // input waits for answer
}

func (s *Server) subscriber(conn *loop.Conn) subscriber {
	return subscriber{conn: conn, feed: s.feeds[conn.Loop().Index()]}
}

// Drained sends what waits, until the socket has had enough. The loop calls it again when there is room.
func (c *subscriber) Drained() {
	for (c.sending != nil || c.answer != nil || len(c.stale) > 0) && !c.conn.Congested() {
		switch {
		case c.sending != nil:
			c.sendPiece()
		case c.answer != nil:
			answer := c.answer
			c.answer = nil
			answer()
			c.hold(false)
		default:
			sub := c.stale[0]
			c.stale, sub.stale = c.stale[1:], false
			if len(c.stale) == 0 {
				c.stale = nil
			}
			if latest := c.feed.server.latest.Load(); sub.watch != nil {
				c.sendUpdate(sub, latest)
			} else { // an operator has ended it
				c.send(latest, text(icepeak.Unsubscribed([]string{sub.path})))
			}
		}
	}
}

func (c *subscriber) busy() bool { return c.sending != nil || len(c.stale) > 0 || c.conn.Congested() }

// postpone notes that a busy subscriber must be sent an update later.
func (c *subscriber) postpone(sub *subscription) {
	s := c.feed.server
	switch {
	case c.sending != nil && c.sending.hoards() && c.conn.Open():
		c.conn.Close(loop.OverLimit(s.limits.TotalPendingBytes))
	case sub.stale:
		s.skipped.Inc()
	default:
		sub.stale, c.stale = true, append(c.stale, sub)
	}
}

// respond calls answer, which may send one message, as soon as the socket has room. Further requests wait for it.
func (c *subscriber) respond(answer func()) {
	c.answer = answer
	c.Drained()
	c.hold(c.answer != nil)
}

// respondSynced is respond, once this node has every write that was acknowledged before.
func (c *subscriber) respondSynced(answer func()) {
	s := c.feed.server
	if !s.Document.Shared() {
		c.respond(answer)
		return
	}
	c.hold(true)
	s.syncing.Go(func() {
		ctx, cancel := context.WithTimeout(s.running, syncTimeout)
		defer cancel()
		_ = s.Document.Sync(ctx) // see syncTimeout
		c.conn.Post(func() { c.respond(answer) })
	})
}

func (c *subscriber) hold(held bool) {
	if held && !c.held {
		c.conn.Hold()
	} else if !held && c.held {
		c.conn.Resume()
	}
	c.held = held
}

func (c *subscriber) sendUpdate(sub *subscription, v *version) {
	sub.seen = v.number
	if value := sub.watch.valueIn(v.root); c.bare {
		c.send(v, value)
	} else {
		c.send(v, text(icepeak.AppendUpdateStart(nil, sub.path)), value, tree.Text(icepeak.UpdateEnd))
	}
}

func text(envelope []byte) tree.Value { return tree.Text(string(envelope)) }

// send sends parts as one message. A large one is only begun: Drained must follow.
func (c *subscriber) send(from *version, parts ...tree.Value) {
	size := 0
	for _, part := range parts {
		size += part.Size()
	}
	if size > pieceBytes {
		c.sending, c.begun = c.feed.server.download(from, parts), false
		return
	}
	message := c.conn.Loop().Scratch()
	for _, part := range parts {
		message = part.Append(message)
	}
	if c.compresses() {
		c.conn.Send(message)
	} else {
		c.conn.SendUncompressed(message)
	}
}

// compresses is false with authorisation on. One user may then write a part of a value and have no right to read
// the rest, which the compressed size would give away.
func (c *subscriber) compresses() bool { return c.conn.Deflate() && c.feed.server.Verifier == nil }

func (c *subscriber) sendPiece() {
	if c.feed.piece == nil {
		c.feed.piece = make([]byte, pieceBytes)
	}
	n, _ := c.sending.Reader.Read(c.feed.piece) // it is never at its end here
	last := c.sending.Len() == 0
	c.conn.SendFragment(c.feed.piece[:n], !c.begun, last)
	c.begun = true
	if last {
		c.stopSending()
	}
}

func (c *subscriber) stopSending() {
	if c.sending != nil {
		_ = c.sending.Close() // cannot fail
		c.sending = nil
	}
}
