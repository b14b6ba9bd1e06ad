package gatewaytest

import (
	"io"
	"net"
	"sync"
	"time"
)

// Impatient returns g behind a proxy that cuts a connection when the server has
// been silent for so long.
func (g *Target) Impatient(silence time.Duration) *Target {
	g.t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		g.t.Fatal(err)
	}
	var relays sync.WaitGroup
	g.t.Cleanup(func() {
		_ = listener.Close()
		relays.Wait()
	})
	relay := func(front net.Conn) {
		defer front.Close()
		back, err := net.Dial("tcp", g.Addr)
		if err != nil {
			return
		}
		relays.Go(func() {
			defer back.Close()
			_, _ = io.Copy(back, front)
		})
		for err == nil {
			_ = back.SetReadDeadline(time.Now().Add(silence))
			_, err = io.CopyN(front, back, 1)
		}
	}
	relays.Go(func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			relays.Go(func() { relay(front) })
		}
	})
	return &Target{Addr: listener.Addr().String(), Admins: g.Admins, t: g.t}
}
