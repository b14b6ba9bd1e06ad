package loop

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sys/unix"
)

// tlsSlack bounds the records that wait beside the normal flow: input during
// the handshake, and TLS's own replies while the socket is full.
const tlsSlack = 256 << 10

var errNotTLS = errors.New("this port takes TLS: use https:// or wss://")

// tlsState is a connection's TLS state, and the net.Conn under crypto/tls.
//
// The handshake cannot be resumed, so it runs on a goroutine that waits for
// input. After it, crypto/tls survives a temporary read error at any byte, and
// records are handled on the loop with no goroutine.
type tlsState struct {
	net.Conn // nil: crypto/tls calls only the methods below

	conn        *tls.Conn
	owner       *Conn
	established bool // only the loop uses this

	mu      sync.Mutex
	in, out []byte
	arrived chan struct{} // nil once the handshake is over
	end     error         // io.EOF after the last input, and net.ErrClosed once the connection has closed
}

func (c *Conn) decrypt(data []byte) {
	if c.tls == nil && !c.startHandshake() {
		return
	}
	t := c.tls
	if t.established {
		t.in = data
		c.readRecords()
		return
	}
	t.feed(data, nil)
	c.input().kept += len(data)
	if c.in.kept > tlsSlack+c.loop.server.Limits.PendingBytes.Max {
		c.Abort(closedTLS)
	} else {
		c.chargeInput()
	}
}

func (c *Conn) startHandshake() bool {
	s := c.loop.server
	if !take(&s.handshakes, s.Limits.Handshakes.Max) {
		c.Abort(OverLimit(s.Limits.Handshakes).Label)
		return false
	}
	t := &tlsState{owner: c, arrived: make(chan struct{}, 1)}
	t.conn = tls.Server(t, s.TLS)
	c.tls = t
	s.background.Go(func() {
		s.handshakeCPU <- struct{}{}
		err := ErrPanicked
		s.Metrics.Contain(s.Log, "a TLS handshake", func() { err = t.conn.Handshake() })
		<-s.handshakeCPU
		s.handshakes.Add(-1)
		t.mu.Lock()
		t.arrived = nil
		t.mu.Unlock()
		c.Post(func() { c.handshakeEnded(err) })
	})
	return true
}

func (c *Conn) handshakeEnded(err error) {
	c.releaseInput()
	if err != nil {
		c.loop.server.Log.Debug("TLS handshake failed", "client", c.Addr(), "cause", err)
		if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && record.Conn != nil { // not TLS at all
			var refusal fasthttp.Response
			SetError(&refusal, http.StatusBadRequest, errNotTLS)
			refusal.SetConnectionClose()
			c.tls.out = []byte(refusal.String())
		}
		c.tls.in = nil
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			c.beginClose(closedByPeer)
		}
		c.closeAfterOutput(closedTLS)
		return
	}
	c.tls.established = true
	c.readRecords()
}

func (c *Conn) readRecords() {
	t, l := c.tls, c.loop
	if l.plain == nil {
		l.plain, l.records = make([]byte, readBufferSize), make([]byte, 2*readBufferSize)
	}
	defer t.releaseBuffers(t.lendBuffer(l.records))
	var err error
	for err == nil && c.Open() {
		filled := 0
		for err == nil && filled < len(l.plain) {
			var n int
			n, err = t.conn.Read(l.plain[filled:])
			filled += n
		}
		c.keep(c.parse(c.joined(l.plain[:filled])))
	}
	t.in = nil
	switch {
	case !c.Open():
	case errors.Is(err, io.EOF):
		c.endInput(nil)
	case !errors.Is(err, unix.EAGAIN) || len(t.out) > tlsSlack:
		c.closeAfterOutput(closedTLS)
	case len(t.out) > 0:
		c.markDirty()
	}
	c.closeIfInputDone()
}

// encrypt returns data as it goes on the wire. With TLS that is records in the
// loop's gather buffer, after any that TLS wrote by itself.
func (c *Conn) encrypt(data []byte) []byte {
	t, l := c.tls, c.loop
	if t == nil {
		return data
	}
	start := len(l.gather)
	t.mu.Lock()
	l.gather, t.out = append(l.gather, t.out...), nil
	t.mu.Unlock()
	if t.established && len(data) > 0 {
		t.out = l.gather
		_, _ = t.conn.Write(data) // fails only after an alert, which closes the connection
		l.gather, t.out = t.out, nil
	}
	return l.gather[start:]
}

func (t *tlsState) closeNotify() (record []byte) {
	_ = t.conn.CloseWrite()
	record, t.out = t.out, nil
	return record
}

// feed gives a handshake more input, or the reason why none will come.
func (t *tlsState) feed(data []byte, end error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.in, t.end = append(t.in, data...), end
	select {
	case t.arrived <- struct{}{}:
	default:
	}
}

func (c *Conn) handshaking() bool { return c.tls != nil && !c.tls.established }

func (t *tlsState) Read(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for len(t.in) == 0 && t.end == nil && t.arrived != nil {
		arrived, cpu := t.arrived, t.owner.loop.server.handshakeCPU
		t.mu.Unlock()
		<-cpu // a slow client must not hold the semaphore while it waits
		<-arrived
		cpu <- struct{}{}
		t.mu.Lock()
	}
	switch {
	case errors.Is(t.end, net.ErrClosed):
		return 0, net.ErrClosed
	case len(t.in) == 0 && t.arrived != nil:
		return 0, io.EOF
	case len(t.in) == 0:
		return 0, unix.EAGAIN // a temporary net.Error, so crypto/tls can go on later
	}
	n := copy(p, t.in)
	t.in = t.in[n:]
	return n, nil
}

func (t *tlsState) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.out = append(t.out, p...)
	if t.arrived != nil {
		t.owner.Post(t.owner.markDirty)
	}
	return len(p), nil
}

func (t *tlsState) SetWriteDeadline(time.Time) error { return nil }
