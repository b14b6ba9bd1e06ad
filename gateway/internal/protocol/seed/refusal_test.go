package seed_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func expectForwardedRefusal(t *testing.T, s *gt.Socket, url, cause string) {
	t.Helper()
	got := gt.Decode[struct {
		Type, URL string
		Forward   reply
	}](s)
	if r := got.Forward; got.Type != "forward" || got.URL != url || r.Type != "response" || r.Response.Status || !strings.Contains(r.Response.Error, cause) {
		t.Fatalf("got %+v, want a refusal from %s with %q", got, url, cause)
	}
}

// refusedForwards returns a forward to url for each cause of a refusal, with a part of its error.
func refusedForwards(url string) [][2]string {
	long := func(chars int) string { return send("q", 0, strings.Repeat("x", chars)) }
	return [][2]string{
		{forward(url, long(70_000)), "--max-packet-chars"},
		{forward(url, long(300_000)), "--max-packet-chars"},
		{fmt.Sprintf(`{ "request":{"url":"decoy","a":"\"},%s"} , "\u0075rl" : %q,"type":"forward"}`, strings.Repeat("x", 300_000), url), "--max-packet-chars"},
		{forward(url, `{"a":`+strings.Repeat("[", 200)+strings.Repeat("]", 200)+"}"), "--max-json-depth"},
		{forward(url, `{"a":nope}`), "invalid JSON"},
		{forward(url, `"ping"`), `"request" must be an object`},
		{forward(url, connect(url)), "cannot carry"},
	}
}

func TestARefusedForwardTakesItsTurnAmongTheServersResponses(t *testing.T) {
	answer := make(chan struct{})
	url := fakeServer(t, func(conn *websocket.Conn) {
		for _, _, err := conn.Read(t.Context()); err == nil; _, _, err = conn.Read(t.Context()) {
			select {
			case <-answer:
				_ = conn.Write(t.Context(), websocket.MessageText, []byte(accepted))
			case <-t.Context().Done():
			}
		}
	})
	s := gt.Start(t, allow(url)).Dial("/seed")
	exchange(s, connect(url), accepted)
	for _, refused := range refusedForwards(url) {
		exchange(s, forward(url, ping), forwarded)
		expectRefusal(t, s, refused[0], refused[1])
		exchange(s, forward(url, ping), forwarded)
		answer <- struct{}{}
		s.Expect(from(url, accepted))
		expectForwardedRefusal(t, s, url, refused[1])
		answer <- struct{}{}
		s.Expect(from(url, accepted))

		expectRefusal(t, s, refused[0], refused[1]) // with nothing ahead of it
		expectForwardedRefusal(t, s, url, refused[1])
	}
}

func TestARefusedForwardIsAnsweredForThisGatewayAndForNoServer(t *testing.T) {
	g := gt.Start(t)
	s, self, absent := g.Dial("/seed"), "ws://"+g.Addr+"/seed", "ws://"+g.Addr+"/absent"
	for _, refused := range refusedForwards(self) {
		expectRefusal(t, s, refused[0], refused[1])
		expectForwardedRefusal(t, s, self, refused[1])
	}
	longURL := self + "?" + strings.Repeat("x", 3000)
	expectRefusal(t, s, forward(longURL, ping), `"url" is longer`)
	s.Expect(disconnected(longURL))
	for _, refused := range refusedForwards(absent) {
		expectRefusal(t, s, refused[0], refused[1])
		s.Expect(disconnected(absent))
	}
	expectQuiet(s)
}

func TestEveryForwardOverTheRateGetsAForwardedResponse(t *testing.T) {
	g := gt.Start(t, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 1 })
	s, self := g.Dial("/seed"), "ws://"+g.Addr+"/seed"
	refused := 0
	for range 100 {
		s.Send(forward(self, ping))
		if s.Read() == forwarded {
			s.Expect(from(self, accepted))
		} else {
			expectForwardedRefusal(t, s, self, "--max-message-rate")
			refused++
		}
	}
	if refused == 0 {
		t.Error("none was refused")
	}
}

func TestAnOversizedRequestIsSkippedAndRefusedInItsTurn(t *testing.T) {
	g := gt.Start(t, func(c *gateway.Config) { c.Compression = true })
	for i, mode := range []websocket.CompressionMode{websocket.CompressionDisabled, websocket.CompressionNoContextTakeover} {
		s, queue := gt.DialURL(t, "ws://"+g.Addr+"/seed", &websocket.DialOptions{CompressionMode: mode}), fmt.Sprint(i)
		s.Send(send(queue, 0, "before"))
		s.Send(send(queue, 1, strings.Repeat("x", 300_000)))
		s.Expect(accepted)
		expectRefusal(t, s, send(queue, 1, "after"), "--max-packet-chars")
		s.Expect(accepted)
	}
}

func TestSkippedBytesAreNotKeptAndEndAtAStatedSize(t *testing.T) {
	const text, most = gt.Fin | gt.Text, 16 << 20
	g := gt.Start(t, func(c *gateway.Config) { c.Limits.TotalPendingBytes = 1 << 20 })
	w := g.Wire("/seed")
	refusal := `{"type":"response","response":{"status":false,"error":"the message is longer than 65000 characters (--max-packet-chars)"}}`

	w.Send(gt.Frame(text, strings.Repeat(" ", most)) + gt.Frame(text, ping))
	w.Expect(text, refusal)
	w.Expect(text, accepted)

	part := strings.Repeat(" ", 200_001)
	w.Send(gt.Frame(gt.Text, part) + gt.Frame(gt.Continuation, part) + gt.Frame(gt.Fin|gt.Ping, "p") +
		gt.Frame(gt.Continuation, "x") + gt.Frame(gt.Fin|gt.Continuation, "") + gt.Frame(text, ping))
	w.Expect(gt.Fin|gt.Pong, "p")
	w.Expect(text, refusal)
	w.Expect(text, accepted)
	g.AwaitMetric("signalbox_input_bytes", 0)

	w.Send(gt.Frame(gt.Text, part+part) + gt.FrameHeader(gt.Fin|gt.Continuation, uint64(most-2*len(part)+1)))
	w.ExpectClose(1009)
}
