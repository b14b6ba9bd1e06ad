package loop

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// tlsSlack bounds the records that wait beside the normal flow: input during
// the handshake, and TLS's own replies while the socket is full.
const tlsSlack = 256 << 10

// tlsState is a connection's TLS state, and the net.Conn under crypto/tls.
//
// After the handshake, crypto/tls survives a temporary read error at any byte, so
// records are handled on the loop with no goroutine.
type tlsState struct {
	net.Conn // nil: crypto/tls calls only the methods below

	conn        *tls.Conn
	owner       *Conn
	handshake   *handshake // nil once its goroutine has ended
	established bool
	in, out     []byte
}

func (c *Conn) decrypt(data []byte) {
	if c.tls == nil && !c.startHandshake() {
		return
	}
	t := c.tls
	if t.established {
		t.in = data
		c.readRecords(false)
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

// readRecords handles t.in. lent says that crypto/tls still has a buffer that it must give back.
func (c *Conn) readRecords(lent bool) {
	t, l := c.tls, c.loop
	if l.plain == nil {
		l.plain, l.records = make([]byte, readBufferSize), make([]byte, 2*readBufferSize)
	}
	defer t.releaseBuffers(t.lendBuffer(l.records) || lent)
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
	if h := t.handshake; h != nil {
		h.mu.Lock()
		defer h.mu.Unlock()
	}
	l.gather, t.out = append(l.gather, t.out...), nil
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

func (t *tlsState) Read(p []byte) (int, error) {
	switch {
	case t.handshake != nil:
		return t.awaitInput(p)
	case len(t.in) == 0:
		return 0, unix.EAGAIN // a temporary net.Error, so crypto/tls can go on later
	}
	n := copy(p, t.in)
	t.in = t.in[n:]
	return n, nil
}

func (t *tlsState) Write(p []byte) (int, error) {
	if t.handshake != nil {
		t.sendFlight(p)
	} else {
		t.out = append(t.out, p...)
	}
	return len(p), nil
}

func (t *tlsState) SetWriteDeadline(time.Time) error { return nil }
