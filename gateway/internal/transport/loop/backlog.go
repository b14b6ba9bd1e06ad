package loop

import (
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

const (
	chunkSize = 32 << 10
	// probeSize is how much of a backlog gnet holds; see armProbe.
	probeSize = 512

	// Full sockets are retried after minRetryDelay while any of them makes
	// progress. Otherwise the delay doubles up to maxRetryDelay.
	minRetryDelay = time.Millisecond
	maxRetryDelay = 32 * time.Millisecond
)

// backlog is the output that a socket would not take. It is kept here and not
// in gnet's buffer, which has no bound and cannot be cut short, so that a slow
// reader's queue can be dropped between two messages and a reason put there.
type backlog struct {
	begun   []byte        // bytes for the wire that cannot be taken back
	chunks  []chunk       // whole messages, not yet encrypted
	waiting int           // bytes in chunks
	charged int           // memory counted in the server's total
	moved   time.Duration // when the socket last took bytes
}

type chunk struct {
	data     []byte
	messages int
}

func (c *Conn) charge(bytes int) {
	c.backlog.charged += bytes
	c.loop.server.backlogBytes.Add(int64(bytes))
}

// startBacklog starts a backlog with the rest of a short send.
func (c *Conn) startBacklog(rest []byte) {
	l := c.loop
	c.backlog = &backlog{moved: l.now}
	l.server.backlogs.Add(1)
	if c.overFairShare(len(rest)) && len(rest) > chunkSize {
		c.Abort(OverLimit(l.server.Limits.TotalPendingBytes).Label)
		return
	}
	c.setBegun(slices.Clone(rest))
	l.stalled = append(l.stalled, c)
	if l.retryDelay != minRetryDelay {
		l.retryAfter(minRetryDelay)
	}
	c.armProbe()
}

func (c *Conn) setBegun(data []byte) {
	c.charge(len(data) - len(c.backlog.begun))
	if c.backlog.begun = data; len(data) == 0 {
		c.backlog.begun = nil
	}
}

// armProbe leaves a few bytes with gnet, which sends them when the socket has
// room. gnet has no callback for a writable socket, but its empty buffer shows
// one without a system call.
func (c *Conn) armProbe() {
	begun := c.backlog.begun
	n := min(len(begun), probeSize)
	c.setBegun(begun[n:])
	c.loop.stats.bytesOut.Add(int64(n))
	_, _ = c.socket.Write(begun[:n]) // a failure closes the connection
}

// overFairShare reports whether all backlogs together would be over their limit with
// more bytes in this one, and this one is among the larger.
func (c *Conn) overFairShare(more int) bool {
	s := c.loop.server
	total := s.backlogBytes.Load() + int64(more)
	return total > int64(s.Limits.TotalPendingBytes.Max) && int64(c.backlog.charged+more) >= total/s.backlogs.Load()
}

// addToBacklog adds flushed output to the backlog.
func (c *Conn) addToBacklog(data []byte, messages int) {
	b, limits := c.backlog, c.loop.server.Limits
	var over *limit.Limit
	switch {
	case !c.Open() || len(data) == 0: // the close frame is always queued
	case b.waiting > limits.PendingBytes.Max:
		over = limits.PendingBytes
	case c.overFairShare(len(data)):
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

func (l *Loop) retryAfter(delay time.Duration) {
	if l.retryDelay = delay; l.retryTimer == nil {
		l.retryTimer = time.AfterFunc(delay, func() { l.Post(Func((*Loop).retryBacklogs), 0) })
	} else {
		l.retryTimer.Reset(delay)
	}
}

// retryBacklogs sends more from the backlogs whose sockets have room again.
func (l *Loop) retryBacklogs() {
	l.flush() // or an eviction below would drop older messages and still send newer ones
	delay := min(2*l.retryDelay, maxRetryDelay)
	for _, c := range l.stalled {
		if c.backlog != nil && c.socket.OutboundBuffered() == 0 {
			delay = minRetryDelay
			c.sendBacklog()
		}
		if c.backlog != nil {
			c.checkBacklog()
		}
	}
	l.stalled = slices.DeleteFunc(l.stalled, func(c *Conn) bool { return c.backlog == nil })
	if l.retryDelay = 0; len(l.stalled) > 0 {
		l.retryAfter(delay)
	}
}

func (c *Conn) checkBacklog() {
	b, s := c.backlog, c.loop.server
	timeout := s.PingInterval + s.PongTimeout
	if c.is(leaving) {
		timeout = linger
	}
	switch {
	case c.loop.now-b.moved > timeout:
		c.Abort(closedStalled)
	case !c.overFairShare(0):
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
		n, err := batchsend.One(c.fd, b.begun)
		if err != nil {
			c.Abort(closedByPeer)
			return
		}
		l.stats.bytesOut.Add(int64(n))
		if c.setBegun(b.begun[n:]); len(b.begun) > 0 {
			c.armProbe()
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
		next.data = slices.Clone(c.encrypt(next.data))
		l.gather = trim(l.gather)
	}
	c.setBegun(next.data)
}
