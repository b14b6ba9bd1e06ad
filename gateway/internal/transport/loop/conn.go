package loop

import (
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
)

// phase says what a connection's next bytes mean.
type phase uint8

const (
	phaseProxy   phase = iota // perhaps a PROXY header
	phaseHead                 // an HTTP request head
	phaseBody                 // its body
	phaseAnswer               // the next request, which waits for this one's response
	phaseSocket               // WebSocket frames
	phaseStream               // nothing: the response never ends
	phaseClosing              // nothing: the last output is on its way
	phaseClosed
)

// Conn is one client connection. While idle it has no goroutine, timer or
// buffer, and a gateway holds very many, so it is kept to 128 bytes.
type Conn struct {
	// The fields that a delivery uses come first, so they share a cache line.
	loop       *Loop
	out        run    // the last of the unsent output
	unsent     uint32 // bytes in all of its runs
	restsUntil millis // when publications may be sent again; see delay.go
	fd         int32
	phase      phase
	dirty      bool // in loop.dirty
	deflate    bool
	held       bool // input waits for Resume
	marks      mark
	listener   uint8
	quota      quota

	backlog *backlog // nil while the socket takes everything
	tls     *tlsState
	in      *input // nil between messages

	addr     [16]byte
	session  Session
	endpoint *Endpoint

	deadline time.Duration // see expire
	rate     limit.Bucket
	expires  uint32 // Unix time; 0 is never
	slot     int32  // in loop.conns
}

// mark is a set of facts about a connection.
type mark uint16

// watching is the two lowest marks. They are the events that the poller reports for the connection.
const watching = mark(poller.Read | poller.Write)

const (
	pinged         mark = 4 << iota // deadline is for the pong
	leaving                         // Drain has asked this connection to close
	hangUp                          // the client has stopped sending, so close without lingering
	viaProxy                        // the peer is one of Options.HTTPProxies
	wantDrain                       // call Drained when the output has gone
	inputScheduled                  // a task will go on with the input, so read no more until then
	inputPaused                     // too much input is held, so read no more until Resume
	inputEnded                      // the socket has nothing more to read
	outputFailed                    // the socket is broken, so output is discarded
	waiting                         // the loop has a waiter for the present rest
	takesRecords                    // a WebSocket whose output may hold records; see pack.go
	gzipped                         // a compressed stream
	standingBy                      // see standby.go
	roomSeen                        // the kernel had little to send, and has been given nothing since
)

// is reports whether c has any of the marks.
func (c *Conn) is(m mark) bool { return c.marks&m != 0 }

// Loop returns the loop that owns c. Any goroutine may call it.
func (c *Conn) Loop() *Loop { return c.loop }

// Open reports whether what is sent now can still reach the client.
func (c *Conn) Open() bool { return c.phase < phaseClosing }

// Deflate reports whether the client agreed on compression.
func (c *Conn) Deflate() bool { return c.deflate }

// Secure reports whether the connection uses TLS.
func (c *Conn) Secure() bool { return c.tls != nil }

// Post has c's loop call fn, unless c has closed by then. A panic in fn closes
// c. Any goroutine may call Post.
func (c *Conn) Post(fn func()) { c.PostSized(0, fn) }

// PostSized is Post for a function that holds size bytes.
func (c *Conn) PostSized(size int, fn func()) {
	c.loop.Post(Func(func(*Loop) {
		if c.Open() {
			c.guard(fn)
		}
	}), size)
}

// After is Post after a delay. The loop first reads what the client has sent, so
// that a pause of the gateway does not make the client late. The timer keeps c in
// memory, so stop a long one when the session closes.
func (c *Conn) After(delay time.Duration, fn func()) *time.Timer {
	return time.AfterFunc(delay, func() {
		c.Post(c.read)
		c.Post(fn)
	})
}

// ExpireAt closes the connection when its token runs out, at no cost while it
// waits. The zero time is never.
func (c *Conn) ExpireAt(t time.Time) {
	c.expires = 0
	if !t.IsZero() {
		c.expires = uint32(min(max(t.Unix(), 1), 1<<32-1))
	}
}

// Allow counts one message against the client's rate. A session calls it for
// each message, and answers an error in its protocol's own form.
func (c *Conn) Allow() error { return c.loop.server.Limits.Spend(&c.rate, c.loop.now) }

// Hold stops messages from reaching the session until Resume, for a reply
// that must wait for something off the loop. Input that piles up meanwhile is
// bounded like a backlog.
func (c *Conn) Hold() { c.held = true }

// Resume ends Hold. Waiting messages follow in a later turn of the loop.
func (c *Conn) Resume() {
	c.held = false
	c.unpauseInput()
	if c.in != nil {
		c.in.since = c.loop.now
	}
	if c.in != nil || c.is(inputEnded) {
		c.scheduleInput()
	}
}

// guard confines a panic to the connection whose code raised it.
func (c *Conn) guard(fn func()) {
	s := c.loop.server
	if !s.Metrics.Contain(s.Log, "a connection's handler", fn) {
		c.Close(Panicked)
	}
}
