package faults

import (
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// When a paused gateway goes on, its timers race with its sockets. So there are many clients of each kind.
func TestWhatWasSentInTimeToAPausedGatewayCounts(t *testing.T) {
	t.Parallel()
	const clients, deadline = 300, 4 * time.Second
	g := gt.Spawn(t, t.TempDir(), "--head-timeout", deadline.String(), "--first-subscription-deadline-timeout", deadline.String(),
		"--websocket-ping-interval", "1s", "--websocket-pong-timeout", deadline.String())
	const text = gt.Fin | gt.Text
	handshake, request := gt.Handshake("/signal"), gt.Frame(text, `{"type":"ping"}`)
	at := func(path string) func() *gt.Wire { return func() *gt.Wire { return g.Wire(path) } }
	begun := func(open func() *gt.Wire, start string) func() *gt.Wire {
		return func() *gt.Wire {
			w := open()
			w.Send(start)
			return w
		}
	}
	kinds := []struct {
		name       string
		open       func() *gt.Wire
		send, want string
		wires      []*gt.Wire
	}{
		{name: "a pong", open: at("/signal"), send: gt.Frame(gt.Fin|gt.Pong, "") + request, want: "pong"},
		{name: "a connect", open: at(centrifugePath), send: gt.Frame(text, connectCommand), want: `"connect"`},
		{name: "a first subscription", open: at("/icepeak?method=reusable"), send: gt.Frame(text, `{"type":"subscribe","paths":["a"]}`), want: `"code":200`},
		{name: "the rest of a message", open: begun(at("/signal"), request[:8]), send: request[8:], want: "pong"},
		{name: "the rest of a head", open: begun(func() *gt.Wire { return gt.NewWire(t, g.Raw().TCPConn) }, handshake[:8]), send: handshake[8:]},
	}
	for i := range kinds {
		for range clients {
			kinds[i].wires = append(kinds[i].wires, kinds[i].open())
		}
		if i == 0 {
			for _, w := range kinds[i].wires {
				w.Expect(gt.Fin|gt.Ping, "")
			}
		}
	}
	g.Pause()
	for _, kind := range kinds {
		for _, w := range kind.wires {
			w.Send(kind.send)
		}
	}
	time.Sleep(deadline + 2*time.Second)
	g.Resume()

	answered := func(w *gt.Wire, want string) bool {
		if want == "" {
			line, _ := w.Reader.ReadString('\n')
			return strings.Contains(line, " 101 ")
		}
		for {
			first, payload, err := w.TryNext()
			if err != nil || first == gt.Fin|gt.Close {
				return false
			}
			if strings.Contains(payload, want) {
				return true
			}
		}
	}
	for _, kind := range kinds {
		refused := 0
		for _, w := range kind.wires {
			if !answered(w, kind.want) {
				refused++
			}
		}
		if refused > 0 {
			t.Errorf("%s: %d of %d clients were closed", kind.name, refused, clients)
		}
	}
}
