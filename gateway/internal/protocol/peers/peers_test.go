package peers_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func topicsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal"} }

type reply struct {
	Type    int
	Topic   string
	Error   string
	ID, Src uint64
	Peers   []uint64
}

type peer struct {
	*gt.Socket
	id uint64
}

func connect(g *gt.Target, path string) peer {
	s := g.Dial(path)
	s.Send(`{"type":5,"topic":""}`)
	return peer{s, gt.Decode[reply](s).ID}
}

// quiet shows that nothing was waiting for the peer before an Echo.
func (p peer) quiet() {
	p.Send(`{"type":1,"topic":"quiet"}`)
	p.Expect(`{"type":1,"topic":"quiet"}`)
}

// room returns peers in one topic that have read each other's Hellos.
func room(g *gt.Target, topic string, n int) []peer {
	var all []peer
	for range n {
		p := connect(g, "/peers")
		p.Send(`{"type":2,"topic":%q}`, topic)
		p.Read()
		for _, earlier := range all {
			earlier.Expect(`{"type":7,"topic":%q,"src":%d}`, topic, p.id)
		}
		all = append(all, p)
	}
	return all
}

func expectError(t *testing.T, p peer, want string) {
	t.Helper()
	if r := gt.Decode[reply](p.Socket); !strings.Contains(r.Error, want) {
		t.Fatalf("got %+v, want an error about %q", r, want)
	}
}

func TestEveryPacketType(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		a, b, outsider := connect(g, "/peers"), connect(g, "/peers"), connect(g, "/peers")
		if a.id == 0 || a.id == b.id || b.id >= 1<<53 {
			t.Fatalf("ids %d and %d", a.id, b.id)
		}

		const echo = `{ "topic":"t", "type":1, "big":12345678901234567890 }`
		a.Send(echo)
		if a.Read() != echo {
			t.Fatal("an Echo must come back as sent")
		}

		a.Send(`{"type":2,"topic":"t","extra":1,"peers":"mine"}`)
		a.Expect(`{"type":2,"topic":"t","extra":1,"peers":[]}`)
		b.Send(`{"type":2,"topic":"t","extra":2}`)
		b.Expect(`{"type":2,"topic":"t","extra":2,"peers":[%d]}`, a.id)
		a.Expect(`{"type":7,"topic":"t","src":%d}`, b.id)
		b.Send(`{"type":2,"topic":"t"}`) // a repeat is answered, and greets nobody
		b.Expect(`{"type":2,"topic":"t","peers":[%d]}`, a.id)

		b.Send(`{"type":6,"topic":"t","data":{"n":12345678901234567890}}`)
		a.Expect(`{"type":6,"topic":"t","data":{"n":12345678901234567890},"src":%d}`, b.id)
		a.Send(`{"type":4,"topic":"t","dst":%d,"sdp":"x"}`, b.id)
		b.Expect(`{"type":4,"topic":"t","dst":%d,"sdp":"x","src":%d}`, b.id, a.id)
		a.Send(`{"type":5,"topic":"t","id":"mine","q":1}`)
		a.Expect(`{"type":5,"topic":"t","q":1,"id":%d,"peers":[%d]}`, a.id, b.id)

		// Sending needs no subscription.
		outsider.Send(`{"type":4,"topic":"t","dst":%d}`, a.id)
		outsider.Send(`{"type":6,"topic":"t"}`)
		a.Expect(`{"type":4,"topic":"t","dst":%d,"src":%d}`, a.id, outsider.id)
		a.Expect(`{"type":6,"topic":"t","src":%d}`, outsider.id)
		b.Expect(`{"type":6,"topic":"t","src":%d}`, outsider.id)
		outsider.Send(`{"type":5,"topic":"t"}`)
		if peers := gt.Decode[reply](outsider.Socket).Peers; len(peers) != 2 || !slices.Contains(peers, a.id) || !slices.Contains(peers, b.id) {
			t.Fatalf("Info lists %v", peers)
		}

		for range 2 { // also when not subscribed
			b.Send(`{"type":3,"topic":"t","extra":3}`)
			b.Expect(`{"type":3,"topic":"t","extra":3}`)
		}
		outsider.Send(`{"type":6,"topic":"t"}`)
		a.Expect(`{"type":6,"topic":"t","src":%d}`, outsider.id)
		outsider.Send(`{"type":4,"topic":"t","dst":%d}`, b.id)
		expectError(t, outsider, "not a peer in the topic")
		a.quiet()
		b.quiet()
	}, topicsOnly)
}

func TestErrorsEchoThePacketAndKeepTheConnection(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		p := connect(g, "/peers")
		for packet, cause := range map[string]string{
			`{"type":0,"topic":"t"}`:                 `"type"`,
			`{"type":7,"topic":"t","x":1}`:           `"type"`,
			`{"type":99,"topic":"t","error":"mine"}`: `"type"`,
			`{"type":"6","topic":"t"}`:               `"type"`,
			`{"Type":6,"topic":"t"}`:                 `"type"`,
			`{}`:                                     `"type"`,
			`{"type":2}`:                             `"topic"`,
			`{"type":2,"topic":5}`:                   `"topic"`,
			`{"type":4,"topic":"t"}`:                 `"dst"`,
			`{"type":4,"topic":"t","dst":"1"}`:       `"dst"`,
			`{"type":4,"topic":"t","dst":5}`:         "not a peer",
		} {
			p.Send(packet)
			text := p.Read()
			var got, want map[string]json.RawMessage
			_, _ = json.Unmarshal([]byte(text), &got), json.Unmarshal([]byte(packet), &want)
			var message string
			_ = json.Unmarshal(got["error"], &message)
			want["error"] = got["error"]
			echo, _ := json.Marshal(want)
			gt.EqualJSON(t, text, string(echo))
			if !strings.Contains(message, cause) || strings.Count(text, `"error"`) != 1 {
				t.Errorf("%s got %s", packet, text)
			}
		}
		for _, text := range []string{`{`, `null`, `[]`, ``, "{\"type\":1,\"topic\":\"a\nb\"}", strings.Repeat("[", 60_000), "\"\xff\""} {
			p.SendBinary([]byte(text))
			if r := gt.Decode[reply](p.Socket); r.Type != 0 || r.Topic != "" || r.Error == "" {
				t.Errorf("%.20q got %+v", text, r)
			}
		}
		p.quiet()
	}, topicsOnly)
}

func TestLimitsCountCharacters(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		pair := room(g, "t", 2)
		a, b := pair[0], pair[1]
		for _, char := range []string{"a", "世", "😀"} {
			const envelope = `{"type":6,"topic":"t","d":"%s"}`
			fill := strings.Repeat(char, 65000-utf8.RuneCountInString(fmt.Sprintf(envelope, "")))
			a.Send(envelope, fill)
			b.Expect(`{"type":6,"topic":"t","d":"%s","src":%d}`, fill, a.id)
			a.Send(envelope, fill+char)
			a.Expect(`{"type":0,"topic":"","error":"the message is longer than 65000 characters (--max-packet-chars)"}`)

			topic := strings.Repeat(char, 30)
			a.Send(`{"type":2,"topic":"%s"}`, topic)
			a.Expect(`{"type":2,"topic":"%s","peers":[]}`, topic)
			a.Send(`{"type":2,"topic":"%s"}`, topic+char)
			a.Expect(`{"type":2,"topic":"%s","error":"the topic is longer than 30 characters (--max-topic-chars)"}`, topic+char)
		}
		// Escapes are resolved before a topic is counted or compared.
		b.Send(`{"type":2,"topic":"%s"}`, strings.Repeat(`\ud83d\ude00`, 30))
		b.Expect(`{"type":2,"topic":"%s","peers":[%d]}`, strings.Repeat("😀", 30), a.id)

		b.Send(strings.Repeat(" ", 4*65000+1))
		if reason := b.ExpectClose(1009); !strings.Contains(reason, "65000") {
			t.Errorf("the reason is %q", reason)
		}
	}, topicsOnly)
}

func TestAForgedSrcNeverReachesAPeer(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		pair := room(g, "t", 2)
		a, b := pair[0], pair[1]
		signaller := g.Dial("/signal")
		for _, forged := range []string{`"src":666`, `"\u0073rc":666`, `"s\u0072\u0063" : 666`, `"src":666,"x":1,"src":666`} {
			a.Send(`{%s,"type":6,"topic":"t"}`, forged)
			a.Send(`{"type":4,"topic":"t","dst":%d,%s}`, b.id, forged)
			for range 2 {
				if text := b.Read(); strings.Contains(text, `:666,`) || strings.Contains(text, ` 666`) || !strings.HasSuffix(text, fmt.Sprintf(`"src":%d}`, a.id)) {
					t.Fatalf("got %s", text)
				}
			}
			signaller.Send(`{"type":"publish","topic":"t",%s}`, forged)
			if text := b.Read(); strings.Count(text, "c\"") != 2 || strings.Contains(text, `"src":666}`) { // topic and src
				t.Fatalf("got %s", text)
			}
		}
	}, topicsOnly)
}

func TestSpellingMakesNoDifference(t *testing.T) {
	gt.Each(t, func(_ *testing.T, g *gt.Target) {
		pair := room(g, "", 2) // the empty topic is one too
		for _, text := range []string{
			`{"topic":"","type":6}`,
			"\ufeff{\r\n\t\"type\" : 6 ,\r\n\t\"topic\" : \"\"\r\n}\r\n",
			`{"\u0074ype":6.0,"topic":""}`,
			`{"type":1,"topic":"other","type":6,"topic":""}`,
		} {
			pair[0].Send(text)
			pair[0].SendBinary([]byte(text))
			for range 2 {
				pair[1].Expect(`{"type":6,"topic":"","src":%d}`, pair[0].id)
			}
		}
		pair[0].Send("\ufeff" + `{"type":1,"topic":""}`)
		pair[0].Expect(`{"type":1,"topic":""}`)
	}, topicsOnly)
}

func TestPresenceIsOnlyForThoseWhoAsk(t *testing.T) {
	gt.Each(t, func(_ *testing.T, g *gt.Target) {
		three := room(g, "t", 3)
		watcher := connect(g, "/peers?presence=1")
		watcher.Send(`{"type":2,"topic":"t"}`)
		watcher.Read()
		three[0].Expect(`{"type":7,"topic":"t","src":%d}`, watcher.id)

		three[1].Send(`{"type":3,"topic":"t"}`)
		watcher.Expect(`{"type":3,"topic":"t","src":%d}`, three[1].id)
		_ = three[2].Conn.CloseNow()
		watcher.Expect(`{"type":3,"topic":"t","src":%d}`, three[2].id)
		three[0].quiet()
	}, topicsOnly)
}

func TestPeersWhoJoinAtOnceLearnOfEachOther(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		const n = 24
		all := make([]peer, n)
		for i := range all {
			all[i] = connect(g, "/peers")
		}
		for _, p := range all {
			p.Send(`{"type":2,"topic":"t"}`)
		}
		for _, p := range all {
			known, told := map[uint64]bool{}, 0
			for len(known) < n-1 {
				r := gt.Decode[reply](p.Socket)
				if r.Type == 7 {
					r.Peers = []uint64{r.Src}
				}
				for _, id := range r.Peers {
					known[id] = true
					told++
				}
			}
			if known[p.id] {
				t.Fatal("a peer learnt of itself")
			}
			if len(g.Admins) == 1 { // across nodes it is at least once
				p.quiet()
				if told != n-1 {
					t.Fatalf("told of %d peers, want %d", told, n-1)
				}
			}
		}
	}, topicsOnly)
}

func TestIDsAreNotReusedAfterARestart(t *testing.T) {
	for _, protocols := range [][]string{{"peers"}, {"peers", "polling"}} { // without and with a store
		g := gt.Start(t, func(c *gateway.Config) { c.Protocols = protocols })
		connect(g.Target, "/peers")
		before := connect(g.Target, "/peers").id
		if after := connect(g.Restart().Target, "/peers").id; after <= before {
			t.Errorf("id %d came after %d", after, before)
		}
	}
}
