package loop

import (
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

const (
	chunkSize = 32 << 10
	// smallBacklog is what a closing connection may keep whatever the others do.
	smallBacklog = 1024
	// burstGrace is how long a new backlog may be twice its limit. A loop can
	// produce megabytes before even a fast reader has been scheduled to run.
	burstGrace = time.Second
)

// backlog is the output that a socket would not take. It knows where messages
// end, so that a slow reader's queue can be dropped between two of them and a
// reason put there.
type backlog struct {
	begun   []byte  // output that is partly sent or already encrypted, and so cannot be dropped
	chunks  []chunk // whole messages, not yet encrypted
	waiting int     // bytes in chunks
	charged int     // memory counted in the server's total
	started time.Duration
	moved   time.Duration  // when the socket last took bytes
	account *limit.Account // that has what is charged
}

type chunk struct {
	data     []byte
	messages int
	checksum sse.Checksum // of a gzip stream, up to the end of data
}

func (c *Conn) charge(bytes int) {
	b := c.backlog
	if account := c.Account(); account != b.account && account != nil { // a later request is another user's
		b.account.Add(limit.Backlogs, -b.charged)
		account.Add(limit.Backlogs, b.charged)
		b.account = account
	}
	b.charged += bytes
	b.account.Add(limit.Backlogs, bytes)
	c.loop.server.backlogBytes.Add(int64(bytes))
}

// startBacklog starts a backlog with the rest of a short send.
func (c *Conn) startBacklog(rest []byte) {
	l := c.loop
	c.backlog = &backlog{started: l.now, moved: l.now}
	l.backlogged[c] = struct{}{}
	l.server.backlogs.Add(1)
	if over := c.overFairShare(len(rest)); over != nil && len(rest) > chunkSize {
		c.Abort(OverLimit(over).Label)
		return
	}
	c.setBegun(slices.Clone(rest))
	c.watch()
}

func (c *Conn) setBegun(data []byte) {
	c.charge(len(data) - len(c.backlog.begun))
	c.backlog.begun = data
	if len(data) == 0 {
		c.backlog.begun = nil
	}
}

func (c *Conn) overBacklogLimit() bool {
	most := c.loop.server.Limits.PendingBytes.Max
	if c.loop.now-c.backlog.started < burstGrace {
		most *= 2
	}
	return c.backlog.waiting > most
}

// overFairShare returns the limit that the user's backlogs, or all backlogs, would be over
// with more bytes in this one, if this one is among the larger of them.
func (c *Conn) overFairShare(more int) *limit.Limit {
	s, own := c.loop.server, c.backlog.charged+more
	all, account := s.Limits.TotalPendingBytes, c.Account()
	share := account.Over(limit.Backlogs, more, all.Max)
	if share != nil && own > account.Share(all.Max)/account.Held(limit.Connections) {
		return share
	}
	total := s.backlogBytes.Load() + int64(more)
	if total > int64(all.Max) && int64(own) >= total/s.backlogs.Load() {
		return all
	}
	return nil
}

// addToBacklog adds flushed output to the backlog.
func (c *Conn) addToBacklog(data []byte, messages int) {
	b, limits := c.backlog, c.loop.server.Limits
	// During a long burst the loop does not poll, so the socket may have room by now.
	if len(data) >= chunkSize || c.overBacklogLimit() || c.overFairShare(len(data)) != nil {
		if err := c.writeBacklog(); err != nil {
			c.loop.stats.dropped.Add(int64(messages))
			c.failOutput()
			return
		}
	}
	var over *limit.Limit
	switch {
	case !c.Open() || len(data) == 0: // the close frame is always queued
	case c.overBacklogLimit():
		over = limits.PendingBytes
	default:
		over = c.overFairShare(len(data))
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
	if s := c.gzipStream(); s != nil {
		last.checksum = s.packed
	}
	b.waiting += len(data)
}

// evict drops what has not begun and closes. The reason follows the last
// whole message, so the client sees no gap.
func (c *Conn) evict(over *limit.Limit) {
	reason := OverLimit(over)
	c.loop.server.Log.Info("closing a slow reader", "client", c.Addr(), "cause", reason.Text)
	c.dropChunks()
	if s := c.gzipStream(); s != nil {
		s.packed = s.begun
	}
	_, newer := c.takeOutput()
	c.loop.stats.dropped.Add(int64(newer))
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
	if c.backlog == nil {
		return
	}
	c.dropChunks()
	c.setBegun(nil)
	c.backlog = nil
	delete(c.loop.backlogged, c)
	c.loop.server.backlogs.Add(-1)
	c.watch()
}

// checkBacklogs closes the connections that are stalled, or that hold too much of the total.
func (l *Loop) checkBacklogs() {
	if len(l.backlogged) == 0 {
		return
	}
	l.flush() // so that the backlogs are up to date
	for c := range l.backlogged {
		switch over := c.overFairShare(0); {
		case c.backlogStalled():
			c.Abort(closedStalled)
		case over == nil:
		case c.Open():
			c.evict(over)
		case c.backlog.charged > smallBacklog:
			c.Abort(closedStalled) // not even the rest of its last message can be kept
		}
	}
}

// sendBacklog runs when the socket has room again.
func (c *Conn) sendBacklog() {
	if err := c.writeBacklog(); err != nil {
		c.failOutput()
		return
	}
	if len(c.backlog.begun) > 0 {
		return
	}
	c.releaseBacklog()
	if c.tls != nil && c.unsent == 0 {
		c.markDirty() // TLS may have records of its own, and no other output will take them along
	}
	c.outputGone()
}

// writeBacklog sends until the backlog is empty, or leaves in begun what the socket would not take.
func (c *Conn) writeBacklog() error {
	b, l := c.backlog, c.loop
	for len(b.begun) > 0 || len(b.chunks) > 0 {
		if len(b.begun) == 0 {
			c.beginChunk()
		}
		n, err := batchsend.One(c.fd, b.begun)
		if n > 0 {
			b.moved = l.now
			l.stats.bytesOut.Add(int64(n))
			l.stats.sends.Add(1)
		}
		c.setBegun(b.begun[n:])
		if len(b.begun) > 0 {
			return err
		}
	}
	return nil
}

func (c *Conn) beginChunk() {
	b, l := c.backlog, c.loop
	next := b.chunks[0]
	b.chunks[0] = chunk{}
	b.chunks, b.waiting = b.chunks[1:], b.waiting-len(next.data)
	c.charge(-cap(next.data))
	l.stats.sent.Add(int64(next.messages))
	if s := c.gzipStream(); s != nil {
		s.begun = next.checksum
	}
	if c.tls != nil {
		inUse := len(l.gather) // by a flush in progress
		next.data = slices.Clone(c.encrypt(next.data))
		l.gather = l.gather[:inUse]
	}
	c.setBegun(next.data)
}
