package loop

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// handshakeStack is a frame that needs a stack of 16 KiB, as a handshake does.
	handshakeStack = 12 << 10
	// maxPooledHandshake is the most bytes of buffers that the next handshake inherits.
	maxPooledHandshake = 32 << 10
)

var errNotTLS = errors.New("this port takes TLS: use https:// or wss://")

// handshake is what a TLS handshake's goroutine shares with the loop. crypto/tls cannot
// resume a handshake, so that goroutine waits for the input that the loop reads.
type handshake struct {
	arrived chan struct{}

	mu     sync.Mutex // also guards tlsState.out, and keeps the descriptor open during a send
	in     bytes.Buffer
	ended  bool // no more input will come
	closed bool // the descriptor may be another client's
	behind bool // the socket has been full, so the loop sends the rest

	// Lent to crypto/tls.
	records, flight []byte
	longestFlight   int
}

var handshakePool = sync.Pool{New: func() any {
	return &handshake{arrived: make(chan struct{}, 1), records: make([]byte, 3<<10)} // holds a browser's hello
}}

func (h *handshake) recycle() {
	if h.in.Cap()+h.longestFlight <= maxPooledHandshake {
		h.in.Reset()
		h.ended, h.behind = false, false
		handshakePool.Put(h)
	}
}

func (c *Conn) handshaking() bool { return c.tls != nil && !c.tls.established }

func (c *Conn) startHandshake() bool {
	s := c.loop.server
	if !take(&s.handshakes, s.Limits.Handshakes.Max) {
		c.Abort(OverLimit(s.Limits.Handshakes).Label)
		return false
	}
	t := &tlsState{owner: c, handshake: handshakePool.Get().(*handshake)}
	t.conn = tls.Server(t, s.TLS)
	c.tls = t
	s.background.Go(t.runHandshake)
	return true
}

// runHandshake is the handshake's goroutine.
func (t *tlsState) runHandshake() {
	c, h := t.owner, t.handshake
	s := c.loop.server
	s.handshakeCPU <- struct{}{}
	growStack(0)
	h.flight = slices.Grow(h.flight, h.longestFlight)
	t.lendBuffer(h.records)
	t.lendFlightBuffer(h.flight)
	err := ErrPanicked
	s.Metrics.Contain(s.Log, "a TLS handshake", func() { err = t.conn.Handshake() })
	<-s.handshakeCPU
	s.handshakes.Add(-1)
	c.Post(func() { c.handshakeEnded(err) })
}

// growStack has the runtime enlarge the stack once, while there is little on it to move.
// Otherwise it doubles the stack several times, deep inside crypto/tls. The frame counts
// even if touch is 0, which saves clearing it.
//
//go:noinline
func growStack(touch int) byte {
	if touch == 0 {
		return 0
	}
	var frame [handshakeStack]byte
	return frame[touch]
}

func (c *Conn) handshakeEnded(err error) {
	c.releaseInput()
	if err != nil {
		c.handshakeFailed(err)
		return
	}
	t, h := c.tls, c.tls.handshake
	t.handshake, t.established, t.in = nil, true, h.in.Bytes()
	t.forgetSecrets()
	c.readRecords(true)
	h.recycle()
}

func (c *Conn) handshakeFailed(err error) {
	c.loop.server.Log.Debug("TLS handshake failed", "client", c.Addr(), "cause", err)
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && record.Conn != nil { // not TLS at all
		var refusal fasthttp.Response
		SetError(&refusal, http.StatusBadRequest, errNotTLS)
		refusal.SetConnectionClose()
		c.tls.out = []byte(refusal.String())
	}
	c.tls.handshake = nil
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		c.beginClose(closedByPeer)
	}
	c.closeAfterOutput(closedTLS)
}

// feed gives a handshake more input, or the reason why none will come: io.EOF, or
// net.ErrClosed before the descriptor is closed.
func (t *tlsState) feed(data []byte, end error) {
	h := t.handshake
	if h == nil {
		return
	}
	h.mu.Lock()
	h.in.Write(data)
	h.ended = h.ended || end != nil
	h.closed = h.closed || errors.Is(end, net.ErrClosed)
	h.mu.Unlock()
	wait.Wake(h.arrived)
}

// awaitInput is Read during the handshake.
func (t *tlsState) awaitInput(p []byte) (int, error) {
	h, cpu := t.handshake, t.owner.loop.server.handshakeCPU
	h.mu.Lock()
	defer h.mu.Unlock()
	for h.in.Len() == 0 && !h.ended {
		h.mu.Unlock()
		<-cpu // a slow client must not hold the semaphore while it waits
		<-h.arrived
		cpu <- struct{}{}
		h.mu.Lock()
	}
	if h.closed {
		return 0, net.ErrClosed
	}
	return h.in.Read(p)
}

// sendFlight is Write during the handshake. It wakes the loop only for what the socket does not take.
func (t *tlsState) sendFlight(p []byte) {
	c, h := t.owner, t.handshake
	h.mu.Lock()
	defer h.mu.Unlock()
	h.longestFlight = max(h.longestFlight, len(p))
	if !h.closed && !h.behind {
		sent, _ := batchsend.One(c.fd, p) // the loop meets an error again, and acts on it
		c.loop.stats.bytesOut.Add(int64(sent))
		p = p[sent:]
	}
	if len(p) > 0 {
		t.out, h.behind = append(t.out, p...), true
		c.Post(c.markDirty)
	}
}
