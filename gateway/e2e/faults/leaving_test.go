package faults

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// departure is a way for a WebSocket client to leave right after its last messages.
type departure struct {
	name  string
	reads bool // the client waits for the answers
	leave func(w *gt.Wire, last string)
}

var departures = []departure{
	{"close-frame", true, func(w *gt.Wire, last string) { w.Send(last + gt.Frame(gt.Fin|gt.Close, "\x03\xe8")) }},
	{"half-close", true, func(w *gt.Wire, last string) { w.Send(last); _ = w.Conn.(*net.TCPConn).CloseWrite() }},
	{"close", false, func(w *gt.Wire, last string) { w.Send(last); _ = w.Close() }},
	{"reset", false, func(w *gt.Wire, last string) { w.Send(last); _ = w.Conn.(*net.TCPConn).SetLinger(0); _ = w.Close() }},
}

func frames(messages ...string) (all string) {
	for _, message := range messages {
		all += gt.Frame(text, message)
	}
	return all
}

func seedForward(url, request string) string {
	return fmt.Sprintf(`{"type":"forward","url":%q,"request":%s}`, url, request)
}

// watchQueue returns a socket whose next message is the queue's first.
func watchQueue(g *gt.Target, queue string) *gt.Socket {
	s := g.Dial("/seed")
	s.Send(`{"type":"subscribe","queueId":%q}`, queue)
	s.Read()
	s.Read()
	return s
}

func TestSeedRequestsThatWaitForEarlierOnesOutliveTheirClient(t *testing.T) {
	p := spawn(t)
	for _, d := range departures {
		watcher, w := watchQueue(p.Target, d.name), p.Wire("/seed")
		d.leave(w, frames(`{"type":"subscribe","queueId":"other"}`, seedSend(d.name, 0, "behind a subscribe"),
			seedForward("ws://localhost/seed", seedSend(d.name, 1, "behind a send"))))
		contains(t, watcher.Read(), "behind a subscribe")
		contains(t, watcher.Read(), "behind a send")
		_ = watcher.Conn.CloseNow()
		if d.reads {
			answers, err := io.ReadAll(w.Reader)
			if n := strings.Count(string(answers), `"response":{"status":true}`); n != 4 || err != nil {
				t.Errorf("%s: %d of 4 answers came, %v", d.name, n, err)
			}
		}
	}
	p.AwaitMetric(open("seed"), 0)
}

func TestAForwardThatWasAcceptedOutlivesItsClient(t *testing.T) {
	other := spawn(t)
	url := "ws://" + other.Addr + "/seed"
	p := spawn(t, "--forward-allow", url)
	for _, d := range departures {
		watcher := watchQueue(other.Target, d.name)
		d.leave(p.Wire("/seed"), frames(fmt.Sprintf(`{"type":"connect","url":%q}`, url), seedForward(url, seedSend(d.name, 0, "last words"))))
		contains(t, watcher.Read(), "last words")
	}
	p.AwaitMetric("signalbox_seed_upstreams", 0)
}

func TestABroadcastBehindASubscribeOutlivesItsClientInACluster(t *testing.T) {
	nats := natstest.Single(t).URL()
	a, b := spawn(t, "--protocols=peers", "--nats-url", nats), spawn(t, "--protocols=peers", "--nats-url", nats)
	for _, node := range []*gt.Process{a, b} {
		node.AwaitMetric("signalbox_cluster_nodes", 2)
	}
	listener := b.Dial("/peers")
	listener.Send(`{"type":2,"topic":"t"}`)
	listener.Read()
	for n := range 40 {
		path := []string{"/peers", "/koshare", "/"}[n%3]
		departures[n%len(departures)].leave(a.Wire(path), frames(`{"type":2,"topic":"t"}`, fmt.Sprintf(`{"type":6,"topic":"t","n":%d}`, n)))
		got := listener.Read()
		for strings.HasPrefix(got, `{"type":7`) {
			got = listener.Read()
		}
		contains(t, got, fmt.Sprintf(`"n":%d,`, n))
	}
}

func TestAPUTBeforeAHalfCloseIsStoredOverTLS13(t *testing.T) {
	pair := gt.Certificate(t)
	p := spawn(t, "--protocols=icepeak", "--tls-cert", pair.CertFile, "--tls-key", pair.KeyFile)
	for n := range 100 {
		tcp := p.Raw().TCPConn
		secure := tls.Client(tcp, &tls.Config{RootCAs: pair.Roots, ServerName: "localhost", MinVersion: tls.VersionTLS13})
		w := gt.NewWire(t, secure)
		w.Send(put + "Content-Length: 1\r\n\r\n1")
		if n%2 == 0 {
			_ = secure.CloseWrite()
		}
		_ = tcp.CloseWrite()
		w.ExpectBody(http.StatusAccepted)
	}
}
