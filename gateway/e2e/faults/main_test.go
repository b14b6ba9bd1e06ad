package faults

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	text     = gt.Fin | gt.Text
	reusable = "/icepeak?method=reusable"
	// patient keeps Icepeak's first-subscription deadline out of a test.
	patient = "--first-subscription-deadline-timeout=1m"
)

var socketPaths = []string{"/peers", "/signal", "/", "/seed", reusable, "/icepeak/a"}

func spawn(t *testing.T, flags ...string) *gt.Process {
	t.Helper()
	return gt.SpawnUnder(t, gt.MemoryCap, t.TempDir(), append([]string{"--loops=2", "--fsync=interval", patient}, flags...)...)
}

func connect(t *testing.T, g *gt.Target) *gt.Wire { return gt.NewWire(t, g.Raw().TCPConn) }

func get(path string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n"
}

func refusals(reason string) string { return `signalbox_refusals_total{reason="` + reason + `"}` }
func closes(reason string) string   { return `signalbox_closes_total{reason="` + reason + `"}` }
func open(protocol string) string   { return `signalbox_connections{protocol="` + protocol + `"}` }

func contains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("%.500q lacks %q", text, part)
	}
}

func atMost(t *testing.T, what string, bytes, most int) {
	t.Helper()
	t.Logf("%s: %.1f MiB", what, float64(bytes)/gt.MiB)
	if bytes > most {
		t.Errorf("%s is over %d MiB", what, most/gt.MiB)
	}
}

func seedSend(queue string, nonce int, content string) string {
	return fmt.Sprintf(`{"type":"send","message":{"queueId":%q,"nonce":%d,"signature":"s","content":%q,"contentIV":"v"}}`, queue, nonce, content)
}

// bystanders connects a client on every protocol and transport. The function
// that it returns checks that the next thing each of them gets is a fresh
// message; it opens no connection to the public listener.
func bystanders(t *testing.T, g *gt.Target) (unharmed func()) {
	t.Helper()
	peer, signal, events := g.Dial("/peers"), g.Subscribe("calm"), g.Stream("/events?topic=calm")
	peer.Send(`{"type":2,"topic":"calm"}`)
	peer.Read()
	poller := gt.Poller{Target: g, ID: "calm"}
	poller.Post(`{"type":"subscribe","topics":["calm"]}`)
	mailbox := g.Stream(poller.Path())
	document, writer := g.Dial("/icepeak/calm"), connect(t, g)
	document.Expect("null")
	writer.Send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n") // or --head-timeout would close it during a slow test
	writer.ExpectBody(http.StatusOK)
	queue, sender := g.Dial("/seed"), g.Dial("/seed")
	queue.Send(`{"type":"subscribe","queueId":"calm"}`)
	queue.Read()
	contains(t, queue.Read(), `"wait"`)

	round := 0
	return func() {
		t.Helper()
		data := fmt.Sprintf(`"round %d"`, round)
		signal.Send(`{"type":"publish","topic":"calm","data":%s}`, data)
		writer.Send(fmt.Sprintf("PUT /icepeak/calm HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s", len(data), data))
		writer.ExpectBody(http.StatusAccepted)
		sender.Send(seedSend("calm", round, strings.Trim(data, `"`)))
		contains(t, sender.Read(), `"status":true`)
		for _, got := range []string{peer.Read(), signal.Read(), events.Next().Data, mailbox.Next().Data, document.Read(), queue.Read()} {
			contains(t, got, data)
		}
		if panics := g.Metric("signalbox_panics_total"); panics > 0 {
			t.Errorf("%v panics", panics)
		}
		round++
	}
}
