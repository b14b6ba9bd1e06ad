package loop

import (
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

const (
	chunkSize = 32 << 10
	// probeSize is how much of a backlog gnet holds; see offer.
	probeSize = 512

	// How often full sockets are looked at: at once while any of them moves.
	minPumpDelay = time.Millisecond
	maxPumpDelay = 32 * time.Millisecond
)

// backlog is the output that a socket would not take. It is kept here and not
// in gnet's buffer, which has no bound and cannot be cut short, so that a slow
// reader's queue can be dropped between two messages and a reason put there.
type backlog struct {
	begun   []byte  // bytes for the wire that cannot be taken back
	chunks  []chunk // whole messages, not yet encrypted
	waiting int     // bytes in chunks
	charged int     // memory counted in the server's total
	moved   time.Duration
}

type chunk struct {
	data     []byte
	messages int
}

func (c *Conn) charge(bytes int) {
	c.backlog.charged += bytes
	c.loop.server.backlogBytes.Add(int64(bytes))
}

// stall starts a backlog with the rest of a short send.
func (c *Conn) stall(rest []byte) {
	l := c.loop
	c.backlog = &backlog{moved: l.now}
	l.server.backlogs.Add(1)
	if c.hogs(len(rest)) && len(rest) > chunkSize {
		c.Abort(OverLimit(l.server.Limits.TotalPendingBytes).Label)
		return
	}
	c.setBegun(slices.Clone(rest))
	l.stalled = append(l.stalled, c)
	if l.pumpDelay != minPumpDelay {
		l.pumpAfter(minPumpDelay)
	}
	c.offer()
}

func (c *Conn) setBegun(data []byte) {
	c.charge(len(data) - len(c.backlog.begun))
	if c.backlog.begun = data; len(data) == 0 {
		c.backlog.begun = nil
	}
}

// offer leaves a few bytes with gnet, which sends them when the socket has
// room. It has no callback for that, but an empty buffer shows it for free.
func (c *Conn) offer() {
	begun := c.backlog.begun
	n := min(len(begun), probeSize)
	c.setBegun(begun[n:])
	c.loop.stats.bytesOut.Add(int64(n))
	_, _ = c.socket.Write(begun[:n]) // a failure closes the connection
}

// hogs reports whether all backlogs together would be over their limit with
// more bytes in this one, and this one is among the larger.
func (c *Conn) hogs(more int) bool {
	s := c.loop.server
	total := s.backlogBytes.Load() + int64(more)
	return total > int64(s.Limits.TotalPendingBytes.Max) && int64(c.backlog.charged+more) >= total/s.backlogs.Load()
}

// postpone adds flushed output to the backlog.
func (c *Conn) postpone(data []byte, messages int) {
	b, limits := c.backlog, c.loop.server.Limits
	var over *limit.Limit
	switch {
	case !c.Open() || len(data) == 0: // the last words are always taken
	case b.waiting > limits.PendingBytes.Max:
		over = limits.PendingBytes
	case c.hogs(len(data)):
		over = limits.TotalPendingBytes
	}
	if over != nil {
		c.loop.stats.dropped.Add(int64(messages))
		c.evict(over)
		return
	}
	if n := len(b.chunks); n == 0 || len(data) > cap(b.chunks[n-1].data)-len(b.chunks[n-1].data) {
		size := max(len(data), min(b.waiting, chunkSize))
		b.chunks = append(b.chunks, chunk{data: make([]byte, 0, size)})
		c.charge(size)
	}
	last := &b.chunks[len(b.chunks)-1]
	last.data = append(last.data, data...)
	last.messages += messages
	b.waiting += len(data)
}

// evict drops what has not begun and closes. The reason follows the last
// whole message, so the client sees no gap.
func (c *Conn) evict(over *limit.Limit) {
	reason := OverLimit(over)
	c.loop.server.Log.Info("closing a slow reader", "client", c.Addr(), "cause", reason.Text)
	c.dropChunks()
	c.Close(reason)
}

func (c *Conn) dropChunks() {
	b := c.backlog
	for _, ch := range b.chunks {
		c.loop.stats.dropped.Add(int64(ch.messages))
		c.charge(-cap(ch.data))
	}
	b.chunks, b.waiting = nil, 0
}

func (c *Conn) releaseBacklog() {
	if c.backlog != nil {
		c.dropChunks()
		c.setBegun(nil)
		c.backlog = nil
		c.loop.server.backlogs.Add(-1)
	}
}

func (l *Loop) pumpAfter(delay time.Duration) {
	if l.pumpDelay = delay; l.pumpTimer == nil {
		l.pumpTimer = time.AfterFunc(delay, func() { l.Post(Func((*Loop).pump), 0) })
	} else {
		l.pumpTimer.Reset(delay)
	}
}

// pump sends on from the backlogs whose sockets have room again.
func (l *Loop) pump() {
	l.flush() // an eviction below must not leave newer messages behind its gap
	delay := min(2*l.pumpDelay, maxPumpDelay)
	for _, c := range l.stalled {
		if c.backlog != nil && c.socket.OutboundBuffered() == 0 {
			delay = minPumpDelay
			c.sendBacklog()
		}
		if c.backlog != nil {
			c.checkBacklog()
		}
	}
	l.stalled = slices.DeleteFunc(l.stalled, func(c *Conn) bool { return c.backlog == nil })
	if l.pumpDelay = 0; len(l.stalled) > 0 {
		l.pumpAfter(delay)
	}
}

func (c *Conn) checkBacklog() {
	b, s := c.backlog, c.loop.server
	patience := s.PingInterval + s.PongTimeout
	if c.is(leaving) {
		patience = linger
	}
	switch {
	case c.loop.now-b.moved > patience:
		c.Abort(closedStalled)
	case !c.hogs(0):
	case c.Open():
		c.evict(s.Limits.TotalPendingBytes)
	case b.charged > probeSize:
		c.Abort(closedStalled) // not even the rest of its last message can be kept
	}
}

func (c *Conn) sendBacklog() {
	b, l := c.backlog, c.loop
	b.moved = l.now
	for len(b.begun) > 0 || len(b.chunks) > 0 {
		if len(b.begun) == 0 {
			c.beginChunk()
		}
		n, err := sendNow(c.fd, b.begun)
		if err != nil {
			c.Abort(closedByPeer)
			return
		}
		l.stats.bytesOut.Add(int64(n))
		if c.setBegun(b.begun[n:]); len(b.begun) > 0 {
			c.offer()
			return
		}
	}
	c.releaseBacklog()
	if c.tls != nil {
		c.markDirty() // TLS may have records of its own waiting
	}
	c.outputGone()
}

func (c *Conn) beginChunk() {
	b, l := c.backlog, c.loop
	next := b.chunks[0]
	b.chunks[0] = chunk{}
	b.chunks, b.waiting = b.chunks[1:], b.waiting-len(next.data)
	c.charge(-cap(next.data))
	l.stats.sent.Add(int64(next.messages))
	if c.tls != nil {
		next.data = slices.Clone(c.seal(next.data))
		l.gather = trim(l.gather)
	}
	c.setBegun(next.data)
}
