package faults

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestConnectionsPastTheDescriptorLimitAreRefused(t *testing.T) {
	p := gt.SpawnUnder(t, "-n 256", t.TempDir(), "--loops=4", "--head-timeout=1m", patient)
	unharmed := bystanders(t, p.Target)
	room := int(p.Metric(`signalbox_limit{limit="connections"}`)) - 8 // the bystanders
	unharmed()
	files := p.Metric("process_open_fds") + 4 // the store opens and closes a few as it likes

	for range 2 {
		var mu sync.Mutex
		var admitted []*websocket.Conn
		var burst sync.WaitGroup
		for i := range 800 {
			burst.Go(func() {
				if conn, _, err := gt.TryDial("ws://"+p.Addr+socketPaths[i%len(socketPaths)], nil); err == nil {
					mu.Lock()
					defer mu.Unlock()
					admitted = append(admitted, conn)
				}
			})
		}
		burst.Wait()
		if len(admitted) != room {
			t.Errorf("%d were admitted, and there is room for %d", len(admitted), room)
		}
		r := p.Do("POST", "/signal", "")
		contains(t, r.Body, "--max-connections")
		if r.Status != http.StatusServiceUnavailable {
			t.Errorf("status %d", r.Status)
		}
		contains(t, p.Stream("/events?topic=t").Next().Data, "--max-connections")

		var silent []*gt.Raw
		for range 300 {
			silent = append(silent, p.Raw())
		}
		unharmed() // the store and the admin listener have their descriptors too
		for _, raw := range silent {
			_ = raw.Close()
		}
		for _, conn := range admitted {
			_ = conn.CloseNow()
		}
		gt.Eventually(t, "they have gone", func() bool {
			return p.Metric(open("http")) == 1 && p.Metric("process_open_fds") <= files &&
				p.Metric(open("peers"))+p.Metric(open("signal"))+p.Metric(open("seed"))+p.Metric(open("icepeak")) == 5
		})
	}
	p.Subscribe("afterwards")
}

// The store's own tests fill a real disk and damage its files. This one shows
// what clients see, with a limit on file size as the disk.
func TestWritesThatTheDiskRefusesAreNeverAcknowledged(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := gt.SpawnUnder(t, "-f 1024", dir)
	signal, sender := p.Subscribe("t"), p.Dial("/seed")
	var puts, sends []string
	fill := func(stored *[]string, write func(n int, content string) bool) {
		for n := range 100 {
			var content strings.Builder
			for content.Len() < 50_000 {
				content.WriteString(rand.Text())
			}
			if !write(n, content.String()) {
				return
			}
			*stored = append(*stored, content.String())
		}
		t.Error("no write was refused")
	}
	var putter sync.WaitGroup // side by side, for the store tries a failing write for 15 seconds
	defer putter.Wait()
	putter.Go(func() {
		fill(&puts, func(n int, content string) bool {
			r, err := gt.TryDo("PUT", fmt.Sprint("http://", p.Addr, "/icepeak/", n), `"`+content+`"`)
			if r.Status != http.StatusAccepted && r.Status != http.StatusServiceUnavailable {
				t.Errorf("got %+v, %v", r, err)
			}
			return r.Status == http.StatusAccepted
		})
	})
	fill(&sends, func(n int, content string) bool {
		sender.Send(seedSend("q", n, content))
		return strings.Contains(sender.Read(), `"status":true`)
	})
	putter.Wait()
	signal.Ping()
	if len(puts) == 0 || len(sends) == 0 {
		t.Fatalf("%d PUTs and %d sends were stored", len(puts), len(sends))
	}
	p.Kill()

	p = gt.Spawn(t, dir)
	for n, content := range puts {
		contains(t, p.Do("GET", fmt.Sprint("/icepeak/", n), "").Body, content)
	}
	reader := p.Dial("/seed")
	reader.Send(`{"type":"subscribe","queueId":"q"}`)
	reader.Read()
	for _, content := range sends {
		contains(t, reader.Read(), content)
	}
}

func TestSIGTERMMeetsItsDeadlineWhateverIsOpen(t *testing.T) {
	t.Parallel()
	const timeout = 5 * time.Second
	p := spawn(t, "--drain-timeout", timeout.String(), "--head-timeout=1m")
	events, stream, poll := p.Stream("/events?topic=quiet"), p.Stream("/signal?subscriber_id=stream"), connect(t, p.Target)
	poll.Send("GET /signal?subscriber_id=poll&wait=300 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	p.AwaitMetric(open("polling"), 1)
	stalled := stallOnEveryProtocol(t, p.Target)
	stalled.feed(0, 20)
	p.Narrow().Send(get("/icepeak/busy"))
	p.Raw().Send("GET / HT")
	p.Raw().Send("PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n1")
	socket := p.Wire("/peers")

	signalled := time.Now()
	if code, took := p.Terminate(), time.Since(signalled); code != 0 || took > timeout {
		t.Fatalf("exit code %d after %v:\n%s", code, took, p.Logs())
	}
	socket.ExpectClose(1001)
	events.ExpectEnd()
	stream.ExpectEnd()
	contains(t, poll.ExpectBody(http.StatusOK), "retry:")
}

// The soak tests do this with the default interval and 30 seconds.
func TestIdleClientsOutlastAProxyThatCutsAtSilence(t *testing.T) {
	t.Parallel()
	const silence = 2 * time.Second
	if interval := gateway.DefaultConfig().PingInterval; interval+2*time.Second > 30*time.Second {
		t.Errorf("pings come every %v", interval)
	}
	g := spawn(t, "--websocket-ping-interval=200ms").Impatient(silence)
	var wires []*gt.Wire
	for _, path := range []string{"/peers", "/signal", "/", "/seed", reusable} {
		wires = append(wires, g.Wire(path))
	}
	gt.Poller{Target: g, ID: "a"}.Post(`{"type":"subscribe","topics":["t"]}`)
	streams := []*gt.Stream{g.Stream("/events?topic=t"), g.Stream("/signal?subscriber_id=a")}
	unserved := connect(t, g)
	for start := time.Now(); time.Since(start) < 2*silence; {
		for _, w := range wires {
			w.Expect(gt.Fin|gt.Ping, "")
			w.Send(gt.Frame(gt.Fin|gt.Pong, ""))
		}
	}
	unserved.ExpectEnd() // so the proxy does cut
	g.Admin("POST", "/api/publish", `{"topic":"t","data":"awake"}`)
	for _, s := range streams {
		contains(t, s.Next().Data, "awake")
	}
}
