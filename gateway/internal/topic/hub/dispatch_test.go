package hub_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

const loops = 4

// startHub runs a node whose hub the test can reach. Its loops get connections in turn.
func startHub(t *testing.T, option gt.Option) (*hub.Hub, *gt.Target) {
	t.Helper()
	n, g := gt.StartParts(t, func(cfg *gateway.Config) {
		cfg.Protocols, cfg.Loops = []string{"signal"}, loops
		cfg.PingInterval = time.Hour // a ping would wake every loop
		option(cfg)
	})
	return n.Hub, g
}

type countedEnvelope struct {
	hub.Envelope
	calls *atomic.Int32
}

func (e countedEnvelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	e.calls.Add(1)
	return e.Envelope.AppendPublication(dst, p)
}

// All subscribers compress, so each envelope that is written is also deflated.
func TestAPublicationIsDeflatedOnceForAllLoops(t *testing.T) {
	for name, size := range map[string]int{"small room": 2 * loops, "large topic": 10 * loops} {
		t.Run(name, func(t *testing.T) {
			h, g := startHub(t, func(c *gateway.Config) { c.Compression = true })
			var envelopes atomic.Int32
			h.WrapEnvelopes(func(e hub.Envelope) hub.Envelope { return countedEnvelope{e, &envelopes} })
			var room []*gt.Socket
			for range size {
				s := gt.DialURL(t, "ws://"+g.Addr+"/signal", &websocket.DialOptions{CompressionMode: websocket.CompressionNoContextTakeover})
				s.Send(`{"type":"subscribe","topics":["t"]}`)
				s.Ping()
				room = append(room, s)
			}
			data := strings.Repeat("again ", 100)
			for _, sender := range room {
				sender.Send(`{"type":"publish","topic":"t","data":%q}`, data)
				for _, s := range room {
					s.Expect(`{"type":"publish","topic":"t","data":%q,"clients":%d}`, data, size)
				}
				if n := envelopes.Swap(0); n != 1 {
					t.Fatalf("a publication was deflated %d times", n)
				}
			}
		})
	}
}

// A loop tells the others of its publications at the end of its batch, which a handler that blocks can put off for good.
func TestALoopThatBlocksKeepsNothingFromTheClientsOfOthers(t *testing.T) {
	for name, c := range map[string]struct {
		subscribers int
		delay       time.Duration
	}{"visited": {loops, 0}, "posted": {10 * loops, 0}, "visited in a rest": {loops, 300 * time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			h, g := startHub(t, func(cfg *gateway.Config) { cfg.BatchDelay = c.delay })
			var room []*gt.Socket
			for range c.subscribers {
				room = append(room, g.Subscribe("t"))
			}
			sender, other := g.Wire("/signal"), room[1]
			tap := func(topic []byte) {
				if string(topic) == "block" {
					<-t.Context().Done()
				}
			}
			h.Tap.Store(&tap)
			publish := func(topic string) string {
				return gt.Frame(gt.Fin|gt.Text, fmt.Sprintf(`{"type":"publish","topic":%q}`, topic))
			}
			for _, packets := range []string{publish("t"), publish("t") + publish("block")} {
				sender.Send(packets)
				other.Expect(`{"type":"publish","topic":"t","clients":%d}`, c.subscribers)
			}
		})
	}
}
