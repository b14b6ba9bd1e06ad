package frame

import (
	"bytes"

	"github.com/gobwas/httphead"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsflate"
)

// Upgrader answers opening handshakes. It reuses its buffers, so each
// goroutine needs its own.
type Upgrader struct {
	// Deflate accepts clients' offers of permessage-deflate.
	Deflate bool

	wire exchange
}

// exchange stands in for the socket that ws.Upgrader expects.
type exchange struct {
	in  bytes.Reader
	out bytes.Buffer
}

func (e *exchange) Read(p []byte) (int, error)  { return e.in.Read(p) }
func (e *exchange) Write(p []byte) (int, error) { return e.out.Write(p) }

// Upgrade takes exactly one complete HTTP head. The response is a 101, or
// with an error a refusal, and is valid until the next call.
func (u *Upgrader) Upgrade(head []byte) (response []byte, deflate bool, err error) {
	u.wire.in.Reset(head)
	u.wire.out.Reset()
	var upgrader ws.Upgrader
	if u.Deflate {
		extension := wsflate.Extension{Parameters: wsflate.DefaultParameters} // no context takeover
		upgrader.Negotiate = func(offer httphead.Option) (httphead.Option, error) {
			accepted, _ := extension.Negotiate(offer) // a faulty offer is declined, not fatal
			return accepted, nil
		}
	}
	handshake, err := upgrader.Upgrade(&u.wire)
	u.wire.in.Reset(nil)
	return u.wire.out.Bytes(), len(handshake.Extensions) > 0, err
}
