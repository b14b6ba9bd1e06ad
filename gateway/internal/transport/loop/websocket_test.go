package loop_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestEveryLengthEncodingRoundTrips(t *testing.T) {
	gt.EachNode(t, func(_ *testing.T, g *gt.Target) {
		w := g.Wire("/peers")
		for _, size := range []int{125, 126, 127, 65535, 65536, 200_000} {
			room := size - len(echo(""))
			expectEcho(w, strings.Repeat("😀", room/4)+strings.Repeat("x", room%4))
		}
	}, noStore)
}

// conversation has fragments that cut a character, control frames between
// them, and the handshake in front.
func conversation() (sent string, check func(*gt.Wire)) {
	message, long := echo("é😀"), echo(strings.Repeat("x", 100))
	cut := len(message) - 4
	sent = gt.Handshake("/peers") +
		gt.Frame(gt.Text, "") + gt.Frame(gt.Continuation, message[:cut]) +
		gt.Frame(gt.Fin|gt.Ping, "a") + gt.Frame(gt.Fin|gt.Pong, "unasked") +
		gt.Frame(gt.Continuation, message[cut:]) + gt.Frame(gt.Fin|gt.Continuation, "") +
		gt.Frame(gt.Fin|gt.Bytes, long) + gt.Frame(gt.Fin|gt.Close, "\x03\xe8bye")
	return sent, func(w *gt.Wire) {
		w.ExpectStatus(http.StatusSwitchingProtocols)
		w.Expect(gt.Fin|gt.Pong, "a")
		w.Expect(text, message)
		w.Expect(text, long)
		w.ExpectClose(1000)
	}
}

func TestInputMayBeSplitAtAnyByte(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		sent, check := conversation()
		wires := make([]*gt.Wire, len(sent))
		for cut := range wires { // 0 is frames sent together with the handshake
			wires[cut] = gt.NewWire(t, g.Raw().TCPConn)
			wires[cut].Send(sent[:cut])
		}
		gt.Eventually(t, "the first parts have been read", func() bool {
			return g.Metric("signalbox_received_bytes_total") >= float64(len(sent)*(len(sent)-1)/2)
		})
		for cut, w := range wires {
			w.Send(sent[cut:])
			check(w)
			_ = w.Close()
		}
		w := gt.NewWire(t, bytewise{g.Raw().TCPConn})
		w.Send(sent)
		check(w)
		g.AwaitMetric("signalbox_input_bytes", 0)
	}, noStore)
}

func TestAFaultyFrameClosesWithItsCode(t *testing.T) {
	begun := gt.Frame(gt.Text, "{")
	cases := map[string]struct {
		sent string
		code int
	}{
		"unmasked":                    {"\x81\x02{}", 1002},
		"RSV1 without compression":    {gt.Frame(text|0x40, "{}"), 1002},
		"RSV2":                        {gt.Frame(text|0x20, "{}"), 1002},
		"RSV3":                        {gt.Frame(text|0x10, "{}"), 1002},
		"reserved data opcode":        {gt.Frame(gt.Fin|3, ""), 1002},
		"reserved control opcode":     {gt.Frame(gt.Fin|0xb, ""), 1002},
		"fragmented ping":             {gt.Frame(gt.Ping, ""), 1002},
		"long ping":                   {gt.Frame(gt.Fin|gt.Ping, strings.Repeat("x", 126)), 1002},
		"continuation of nothing":     {gt.Frame(gt.Fin|gt.Continuation, "{}"), 1002},
		"message inside a message":    {begun + gt.Frame(text, "{}"), 1002},
		"length with the top bit":     {gt.FrameHeader(text, 1<<63), 1002},
		"half a close code":           {gt.Frame(gt.Fin|gt.Close, "\x03"), 1002},
		"surrogate":                   {gt.Frame(text, echo("\xed\xa0\x80")), 1007},
		"overlong character":          {gt.Frame(text, echo("\xc0\xaf")), 1007},
		"half a character":            {begun + gt.Frame(gt.Fin|gt.Continuation, "\xf0\x9f"), 1007},
		"close reason not UTF-8":      {gt.Frame(gt.Fin|gt.Close, "\x03\xe8\xff"), 1007},
		"announced too long":          {gt.FrameHeader(text, 260_001), 1009},
		"announced as long as can be": {gt.FrameHeader(text, 1<<63-1), 1009},
		"too long in sum":             {begun + gt.FrameHeader(gt.Continuation, 260_000), 1009},
	}
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		for name, c := range cases {
			t.Log(name)
			w := g.Wire("/peers")
			w.Send(gt.Frame(text, echo("before")) + c.sent + gt.Frame(text, echo("after")))
			w.Expect(text, echo("before"))
			if w.ExpectClose(c.code) == "" {
				t.Errorf("%s: no reason", name)
			}
			_ = w.Close()
		}
	}, noStore)
}

func TestACloseIsAnsweredWithItsCodeIfThatMayBeSent(t *testing.T) {
	gt.EachNode(t, func(_ *testing.T, g *gt.Target) {
		closeWith := func(code int) *gt.Wire {
			w := g.Wire("/peers")
			w.Send(gt.Frame(gt.Fin|gt.Close, string([]byte{byte(code >> 8), byte(code)})))
			return w
		}
		for _, code := range []int{1000, 1001, 1002, 1003, 1007, 1011, 1012, 1014, 3000, 4999} {
			closeWith(code).ExpectClose(code)
		}
		for _, code := range []int{0, 999, 1004, 1005, 1006, 1015, 2999, 5000, 65535} {
			w := closeWith(code)
			w.ExpectClose(1002)
			_ = w.Close()
		}
		w := g.Wire("/peers")
		w.Send(gt.Frame(gt.Text, "{") + gt.Frame(gt.Fin|gt.Close, "") + gt.Frame(gt.Fin|gt.Ping, ""))
		w.Expect(gt.Fin|gt.Close, "")
		w.ExpectEnd()
		g.AwaitMetric(`signalbox_connections{protocol="peers"}`, 0)
	}, noStore)
}

func TestTheHandshakeIsChecked(t *testing.T) {
	g := gt.Start(t, noStore)
	good := gt.Handshake("/peers")
	for _, c := range []struct {
		old, with string
		status    int
	}{
		{"Connection: Upgrade", "connection: keep-alive, upgrade", 101},
		{"Upgrade: websocket", "UPGRADE: WebSocket", 101},
		{"Host: localhost", "Host: localhost\r\nCookie: " + strings.Repeat("x", 20_000), 101},
		{"Version: 13", "Version: 8", 426},
		{"Sec-WebSocket-Key", "X-Key", 400},
		{"Connection: Upgrade", "Connection: keep-alive", 400},
		{"GET", "POST", 405},
		{"HTTP/1.1", "HTTP/1.0", 505},
		{"/peers", "/nothing", 404},
		{"/peers", "/healthz", 400},
	} {
		raw := g.Raw()
		raw.Send(strings.Replace(good, c.old, c.with, 1))
		if r := raw.Response(); r.Status != c.status {
			t.Errorf("with %.50q: status %d, want %d", c.with, r.Status, c.status)
		}
		_ = raw.Close()
	}
	raw := g.Raw()
	raw.Send(strings.Replace(good, "AAECAwQFBgcICQoLDA0ODw==", "dGhlIHNhbXBsZSBub25jZQ==", 1)) // the example of RFC 6455
	if got := raw.Response().Header.Get("Sec-WebSocket-Accept"); got != "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=" {
		t.Errorf("Sec-WebSocket-Accept is %q", got)
	}
	_ = raw.Close()
}

func quickPings(c *gateway.Config) { c.PingInterval, c.PongTimeout = 20*time.Millisecond, time.Second }

func TestOnlyAClientThatAnswersPingsStays(t *testing.T) {
	t.Parallel()
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		silent, polite := g.Wire("/peers"), g.Wire("/peers")
		for g.Metric(`signalbox_closes_total{reason="pong_timeout"}`) == 0 {
			polite.Expect(gt.Fin|gt.Ping, "")
			polite.Send(gt.Frame(gt.Fin|gt.Pong, ""))
		}
		silent.Expect(gt.Fin|gt.Ping, "")
		contains(t, silent.ExpectClose(1008), "--websocket-pong-timeout")
		polite.Expect(gt.Fin|gt.Ping, "")
	}, noStore, quickPings)
}

func TestPongsAndLastFragmentsDoNotCloseAClientOverTheRate(t *testing.T) {
	g := gt.Start(t, noStore, quickPings, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 1 })
	w := g.Wire("/peers")
	for pings, refusals := 0, 0; pings < 3 || refusals < 3; {
		switch first, payload := w.Next(); first {
		case gt.Fin | gt.Ping:
			pings++
			w.Send(gt.Frame(gt.Text, echo("")) + gt.Frame(gt.Fin|gt.Continuation, "") + gt.Frame(gt.Fin|gt.Pong, ""))
		case text:
			refusals += strings.Count(payload, "--max-message-rate")
		default:
			t.Fatalf("got frame %#x %q", first, payload)
		}
	}
}

// overflow publishes to the topic t until a subscriber has been closed for its backlog.
func overflow(t *testing.T, g *gt.Target, sender *gt.Wire) {
	t.Helper()
	for n := 0; g.Metric(`signalbox_closes_total{reason="pending_bytes"}`) == 0; {
		if n > 10_000 {
			t.Fatal("the slow reader was not closed")
		}
		for range 20 {
			sender.Send(gt.Frame(text, fmt.Sprintf(`{"type":"publish","topic":"t","data":"%d %s"}`, n, strings.Repeat("x", 5000))))
			_, got := sender.Next()
			contains(t, got, fmt.Sprintf(`"data":"%d `, n))
			n++
		}
	}
}

func expectEviction(t *testing.T, slow *gt.Wire) {
	t.Helper()
	messages, reason := slow.UntilClose(1008)
	contains(t, reason, "65536 bytes are waiting for this client (--max-pending-bytes)")
	contains(t, messages[0], `"data":"0 `)
	for n, message := range messages {
		contains(t, message, fmt.Sprintf(`"data":"%d `, n))
	}
}

func smallBacklog(c *gateway.Config) { c.Limits.PendingBytes = 64 << 10 }

func TestASlowReaderGetsWholeMessagesAndThen1008(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		slow := g.Narrow().Subscribe("t")
		overflow(t, g, gt.NewWire(t, g.Raw().TCPConn).Subscribe("t"))
		expectEviction(t, slow)
		g.AwaitMetric("signalbox_backlog_bytes", 0)
	}, noStore, smallBacklog)
}

// catchUp lets a backlog form, and reads it.
func catchUp(t *testing.T, g *gt.Target, w *gt.Wire) {
	t.Helper()
	message := func(n int) string { return echo(fmt.Sprint(n, strings.Repeat("x", n*97))) }
	for n := range 150 {
		w.Send(gt.Frame(text, message(n)))
	}
	gt.Eventually(t, "there is a backlog", func() bool { return g.Metric("signalbox_backlog_bytes") > 0 })
	w.Send(gt.Frame(gt.Fin|gt.Close, "\x03\xe8"))
	for n := range 150 {
		w.Expect(text, message(n))
	}
	w.ExpectClose(1000)
	g.AwaitMetric("signalbox_backlog_bytes", 0)
}

func TestAReaderThatCatchesUpMissesNothing(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) { catchUp(t, g, g.Narrow().Open("/peers")) }, noStore)
}
