package loop

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Session is a protocol's state for one connection. Its methods run on the
// connection's loop and must not block.
type Session interface {
	// Message is one whole WebSocket message. data lies in the loop's read
	// buffer and is gone after the call.
	Message(data []byte, binary bool)
	// Closed is called once, last, and never from inside a call on the Conn.
	Closed()
}

// Drainer is a Session that paces its output; see Conn.Congested.
type Drainer interface{ Drained() }

// Pacer is a Session that paces its output by what has reached the client; see Conn.AskReceipt.
type Pacer interface {
	// Receipt reports whether the session was waiting for one.
	Receipt() (awaited bool)
}

// Finisher is a Session with accepted work to answer before the server stops.
// Finish is called in place of Close(GoingAway), which the session must call later.
type Finisher interface{ Finish() }

// Pipeliner is a Session that takes further messages before it has answered earlier ones.
type Pipeliner interface {
	// InputEnded says that the client has sent its last message. The connection
	// then closes, unless the session holds it. Each Resume leads to another call.
	InputEnded()
}

// Responder is a Session that owes its client an HTTP response, such as a long poll.
type Responder interface {
	// Interrupted must Write the response. The connection then closes for r.
	Interrupted(r Reason)
}

// Translator is a Session whose protocol has close codes of its own.
type Translator interface{ Translate(Reason) Reason }

// Endpoint is what the connections of one protocol have in common.
type Endpoint struct {
	// Protocol labels the connections in metrics.
	Protocol string

	// A WebSocket message of more than MaxBytes is refused by TooBig from its
	// frame header, with TooBigCode or else 1009. A compressed one counts as inflated.
	MaxBytes   int
	TooBig     *limit.Limit
	TooBigCode uint16

	// MaxBatchBytes is for a protocol whose clients send all of their subscriptions at once.
	// Its Skipper gets messages up to this size, and a client that gets too far ahead of a
	// Hold is made to wait, and not closed.
	MaxBatchBytes int

	// ScansText says that the sessions read each message with jsonscan, which checks UTF-8, so the loop need not.
	// They pass a message that they cannot read to Conn.CloseIfNotUTF8.
	ScansText bool

	// Heartbeat takes the place of a ping frame. A stream gets it as it is, and a
	// WebSocket as a text message.
	Heartbeat string
	// Goodbye appends what a stream gets where a WebSocket gets a close frame for a fault.
	Goodbye func(dst []byte, reason string) []byte
	// Batches says that a client which agrees on compression may get several messages at once: on a WebSocket as the
	// lines of one text message, and on a stream with gzip. See Conn.Batches.
	Batches bool

	open prometheus.Gauge
}

// Endpoint makes e ready for use.
func (s *Server) Endpoint(e Endpoint) *Endpoint {
	e.open = s.connections.WithLabelValues(e.Protocol)
	return &e
}

// MessageEndpoint is an endpoint under the common limit on a client's message.
// The limit is in characters. From the frame header the loop refuses only a
// message of more than four bytes for each; the session counts exactly.
func (s *Server) MessageEndpoint(protocol string) *Endpoint {
	chars := s.Limits.PacketChars
	return s.Endpoint(Endpoint{Protocol: protocol, MaxBytes: 4 * chars.Max, TooBig: chars})
}

// Adopt hands the connection to a session. The previous session gets no further
// calls, not even Closed.
func (c *Conn) Adopt(e *Endpoint, session Session) {
	c.session = session
	if c.Open() {
		c.setEndpoint(e)
		c.marks &^= leaving // a drain has yet to tell this session
		if c.phase == phaseSocket || c.phase == phaseStream {
			c.forgetProxy()
		}
		if c.is(inputEnded) {
			c.scheduleInput() // which ends in closing
		}
	} else {
		c.endSession()
	}
}

func (c *Conn) setEndpoint(e *Endpoint) {
	if e != c.endpoint {
		c.openGauge().Dec()
		c.endpoint = e
		c.openGauge().Inc()
	}
}

// openGauge returns the series that counts c. An operator's connections are not clients.
func (c *Conn) openGauge() prometheus.Gauge {
	if s := c.loop.server; s.listeners[c.listener].Admin {
		return s.adminConnections
	}
	return c.endpoint.open
}

// endSession calls Closed from a later task, so that no session is re-entered.
func (c *Conn) endSession() {
	c.forgetUsers()
	c.endStandby()
	if session := c.session; session != nil {
		c.loop.Post(Func(func(*Loop) { session.Closed() }), 0)
	}
	c.session, c.held, c.expires = nil, false, 0
	c.marks &^= wantDrain
	c.unpauseInput()
}
