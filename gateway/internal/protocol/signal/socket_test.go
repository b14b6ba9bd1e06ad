package signal_test

import (
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func topicsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal", "polling", "events"} }

type refusal struct{ Type, Error string }

func TestSockets(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		const room = "6f1e1b0c-3c1d-4c58-9d0e-0a6e6f6f7a11"
		a, b := g.Subscribe(room, "other"), g.Subscribe(room, room)

		// A publication goes to every subscriber, the sender included.
		a.Send(`{"type":"publish","topic":%q,"clients":99,"data":{"n":12345678901234567890},"x":[]}`, room)
		for _, s := range []*gt.Socket{a, b} {
			text := s.Read()
			gt.EqualJSON(t, text, `{"type":"publish","topic":"`+room+`","data":{"n":12345678901234567890},"x":[],"clients":2}`)
			if strings.Count(text, "clients") != 1 {
				t.Fatalf("got %s", text)
			}
		}

		b.Send(`{"type":"unsubscribe","topics":[%q,"never"]}`, room)
		b.Send(`{"type":"subscribe"}`)
		b.Ping()
		b.Send(`{"type":"publish","topic":%q}`, room)
		a.Expect(`{"type":"publish","topic":%q,"clients":1}`, room)
		b.Ping()

		for message, cause := range map[string]string{
			`{`:                               "invalid JSON",
			`[]`:                              "not a JSON object",
			`{"type":"dance"}`:                `"type"`,
			`{"type":"publish"}`:              `"topic"`,
			`{"type":"subscribe","topics":5}`: `"topics"`,
			`{"type":"subscribe","topics":["fine",5]}`:                                  `"topics"`,
			`{"type":"subscribe","topics":["fine","` + strings.Repeat("世", 256) + `"]}`: "255 characters",
			`{"type":"publish","topic":"\ud800"}`:                                       `"topic"`,
		} {
			b.Send(message)
			if r := gt.Decode[refusal](b); r.Type != "error" || !strings.Contains(r.Error, cause) {
				t.Errorf("%.40s got %+v", message, r)
			}
		}
		b.Send(`{"type":"publish","topic":"fine"}`) // a refused subscribe took none of its topics
		b.Ping()
	}, topicsOnly)
}

func TestPacketsAndSignallingShareTopics(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		// At / the first message picks the protocol.
		peer, signaller, sender := g.Dial("/"), g.Dial("/"), g.Dial("/peers")
		peer.Send(`{"type":2,"topic":"t"}`)
		peer.Expect(`{"type":2,"topic":"t","peers":[]}`)
		signaller.Send(`{"type":"subscribe","topics":["t"]}`)
		signaller.Ping()

		sender.Send(`{"type":5,"topic":"t"}`)
		info := gt.Decode[struct {
			ID    uint64
			Peers []uint64
		}](sender)
		if len(info.Peers) != 1 {
			t.Fatalf("peers lists packet subscribers only, and is %v", info.Peers)
		}
		sender.Send(`{"type":6,"topic":"t","data":1,"clients":"mine","src":"mine"}`)
		peer.Expect(`{"type":6,"topic":"t","data":1,"clients":"mine","src":%d}`, info.ID)
		if text := signaller.Read(); text != `{"type":"publish","topic":"t","data":1,"clients":1}` {
			t.Fatalf("got %s", text)
		}

		sender.Send(`{"type":4,"topic":"t","dst":%d}`, info.Peers[0])
		peer.Read()
		signaller.Send(`{"type":"publish","topic":"t","data":2}`) // and it did not get the direct message
		signaller.Expect(`{"type":"publish","topic":"t","data":2,"clients":1}`)
		if p := gt.Decode[struct{ Type, Data, Src int }](peer); p.Type != 6 || p.Data != 2 || p.Src <= 0 || uint64(p.Src) == info.ID {
			t.Fatalf("got %+v", p)
		}
	}, topicsOnly)
}

func TestAListenerCanBelongToOneProtocol(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Listen = []string{"signal=127.0.0.1:0", "peers=127.0.0.1:0"} })
	g.Dial("/any/path").Ping()
	if r := g.Do("POST", "/", `subscriber_id=1&message={"type":"ping"}`); r.Body != `{"result":"ok"}` {
		t.Fatalf("got %+v", r)
	}
	peer := gt.DialURL(t, "ws://"+g.Listeners()[1].Addr+"/signal", nil)
	peer.Send(`{"type":"ping"}`)
	peer.Expect(`{"type":"ping","error":"\"type\" must be a number from 1 to 6"}`)
}
