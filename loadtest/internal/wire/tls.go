package wire

import (
	"crypto/tls"
	"errors"
	"fmt"
	"iter"
	"net"
	"os"
)

// tlsLayer runs crypto/tls on the loop. A handshake cannot resume after a failed read, so it runs as a coroutine
// that yields for input. Afterwards, reading survives a temporary error between any two bytes.
type tlsLayer struct {
	net.Conn // nil: crypto/tls calls only Read and Write here

	conn    *Conn
	session *tls.Conn
	cipher  []byte // received, not yet decrypted
	plain   []byte // written, not yet encrypted

	// resume and yield are nil once the handshake is over.
	resume  func() (struct{}, bool)
	yield   func(struct{}) bool
	abandon func()
	err     error
}

func newTLSLayer(c *Conn, config *tls.Config) *tlsLayer {
	t := &tlsLayer{conn: c}
	t.session = tls.Client(t, config)
	t.resume, t.abandon = iter.Pull(func(yield func(struct{}) bool) {
		t.yield = yield
		t.err = t.session.Handshake()
		t.yield = nil
	})
	return t
}

// established advances the handshake, and reports whether it has succeeded.
func (t *tlsLayer) established() bool {
	if t.resume == nil {
		return true
	}
	if _, waiting := t.resume(); waiting {
		return false
	}
	if t.err != nil {
		t.conn.fail(fmt.Errorf("TLS handshake: %w", t.err))
		return false
	}
	t.resume = nil
	return true
}

func (t *tlsLayer) receive(p []byte) {
	t.cipher = p
	if t.resume != nil {
		t.conn.cork() // for the handshake's answer and what was written meanwhile
	}
	if !t.established() {
		return
	}
	for !t.conn.closed {
		buffer := t.conn.loop.decrypted
		n, err := t.session.Read(buffer)
		if n > 0 {
			t.conn.offer(buffer[:n])
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		if err != nil {
			t.conn.fail(err)
		}
	}
}

func (t *tlsLayer) seal() {
	if !t.established() || len(t.plain) == 0 {
		return
	}
	if _, err := t.session.Write(t.plain); err != nil {
		t.conn.fail(err)
	}
	t.plain = t.plain[:0]
}

func (t *tlsLayer) Read(p []byte) (int, error) {
	for len(t.cipher) == 0 {
		if t.yield == nil {
			return 0, os.ErrDeadlineExceeded // a temporary error
		}
		if !t.yield(struct{}{}) {
			return 0, net.ErrClosed
		}
	}
	n := copy(p, t.cipher)
	t.cipher = t.cipher[n:]
	return n, nil
}

func (t *tlsLayer) Write(p []byte) (int, error) {
	t.conn.out = append(t.conn.out, p...)
	return len(p), nil
}
