package cluster_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

type packet struct {
	Type    int
	ID, Src uint64
	Peers   []uint64
	Error   string
}

func enter(g *gt.Target, topic string) (*gt.Socket, packet) {
	s := g.Dial("/peers?presence=1")
	s.Send(`{"type":2,"topic":%q}`, topic)
	s.Read()
	s.Send(`{"type":5,"topic":%q}`, topic)
	return s, gt.Decode[packet](s)
}

func TestAKilledNodesPeersGoAndItsPollingSubscribersStay(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	doomed, survivor := gt.Spawn(t, t.TempDir(), "--nats-url", nats.URL()), gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	_, victim := enter(doomed.Target, "t")
	watcher, _ := enter(survivor.Target, "t")
	for _, id := range []string{"silent", "streaming", "asking"} {
		gt.Poller{Target: doomed.Target, ID: id}.Post(`{"type":"subscribe","topics":["news"]}`)
	}
	streaming := gt.Poller{Target: survivor.Target, ID: "streaming"}
	stream := survivor.Stream(streaming.Path())

	doomed.Kill()
	killed := time.Now()
	gt.Poller{Target: survivor.Target, ID: "asking"}.Post(`{"type":"ping"}`) // waits for the new home
	watcher.Expect(`{"type":3,"topic":"t","src":%d}`, victim.ID)
	if waited := time.Since(killed); waited > 10*time.Second {
		t.Errorf("the promise is 10 s, and it took %v", waited)
	}
	watcher.Send(`{"type":4,"topic":"t","dst":%d}`, victim.ID)
	if p := gt.Decode[packet](watcher); p.Error == "" {
		t.Errorf("got %+v", p)
	}

	survivor.AwaitMetric("signalbox_subscriptions", 4) // with no request from two of them
	survivor.Admin("POST", "/api/publish", `{"topic":"news","data":1}`)
	const news = `[{"type":"publish","topic":"news","data":1,"clients":3}]`
	events := gt.Poller{Target: survivor.Target, ID: "silent"}.Poll("")
	for _, pair := range [][]gt.Event{events, {stream.Next(), stream.Next()}} {
		if len(pair) != 2 || pair[0].Name != "error" || pair[1].Data != news {
			t.Fatalf("got %v, want a notice and then the news", pair)
		}
	}
}

func TestADrainedNodeHandsOverUnreadMessages(t *testing.T) {
	t.Parallel()
	c := gt.StartCluster(t, topicsOnly)
	leaving, staying := c.Nodes[0], c.Nodes[1].Target
	const subscribers = 20
	for i := range subscribers {
		gt.Poller{Target: leaving.Target, ID: fmt.Sprint(i)}.Post(`{"type":"subscribe","topics":["t"]}`)
	}
	stream := staying.Stream(gt.Poller{ID: "0"}.Path())

	// Publishing goes on throughout, and the mailboxes are larger than one NATS message.
	sender, sent := c.Nodes[2].Subscribe("t"), 0
	publish := func(padding int) {
		sender.Send(`{"type":"publish","topic":"t","data":%d,"padding":%q}`, sent, strings.Repeat("x", padding))
		sender.Read()
		sent++
	}
	for range 20 {
		publish(60_000)
	}
	stopped := make(chan struct{})
	go func() { leaving.Stop(); close(stopped) }()
	for running := true; running && sent < 5000; publish(0) {
		select {
		case <-stopped:
			running = false
		default:
		}
	}
	<-stopped
	publish(0)

	for i := range subscribers {
		for next := 0; next < sent; {
			var events []gt.Event
			if i == 0 {
				events = append(events, stream.Next())
			} else {
				events = gt.Poller{Target: staying, ID: fmt.Sprint(i)}.Poll("&wait=20")
			}
			var batch []struct{ Data int }
			if len(events) != 1 || json.Unmarshal([]byte(events[0].Data), &batch) != nil {
				t.Fatalf("subscriber %d got %.200v after %d of %d", i, events, next, sent)
			}
			for _, m := range batch {
				if m.Data != next {
					t.Fatalf("subscriber %d got %d, want %d", i, m.Data, next)
				}
				next++
			}
		}
	}
}

func TestAFrozenNodeCostsAHandOverNothing(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	frozen := gt.Spawn(t, t.TempDir(), "--nats-url", nats.URL())
	defer frozen.Kill()
	staying, leaving := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL())), gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	const subscribers = 20
	for i := range subscribers {
		p := gt.Poller{Target: leaving.Target, ID: fmt.Sprint(i)}
		p.Post(`{"type":"subscribe","topics":["t"]}`)
		p.Post(`{"type":"ping"}`)
	}
	if err := frozen.Cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	leaving.Stop()

	for i := range subscribers {
		events := gt.Poller{Target: staying.Target, ID: fmt.Sprint(i)}.Poll("")
		if len(events) != 1 || events[0].Data != `[{"type":"pong"}]` {
			t.Fatalf("subscriber %d got %v", i, events)
		}
	}
}

func TestWhileNATSIsAwayAndAfterwards(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	a, b := gt.Start(t, gt.OnNATS(nats.URL())).Target, gt.Start(t, gt.OnNATS(nats.URL())).Target
	ready := func(want int) {
		gt.Eventually(t, fmt.Sprint("/readyz is ", want), func() bool {
			return a.Do("GET", "/readyz", "").Status == want && b.Do("GET", "/readyz", "").Status == want
		})
	}
	local, remote, feed := a.Subscribe("busy"), b.Subscribe("busy"), b.Stream("/events?topic=busy")
	poller := gt.Poller{Target: b, ID: "p"}
	poller.Post(`{"type":"subscribe","topics":["busy"]}`)
	leaver, left := enter(a, "quiet")
	watcher, _ := enter(b, "quiet")

	nats.Kill(0)
	ready(503)
	if r := poller.TryPost(`{"type":"subscribe","topics":["more"]}`); r.Status != 503 {
		t.Errorf("a write got %+v", r)
	}
	local.Send(`{"type":"publish","topic":"busy","data":1}`)
	if text := local.Read(); !strings.Contains(text, `"data":1`) {
		t.Fatalf("local delivery got %s", text)
	}
	poller.Post(`{"type":"ping"}`)
	if events := poller.Poll(""); len(events) != 1 || events[0].Data != `[{"type":"pong"}]` {
		t.Errorf("a poll on the owner got %v", events)
	}
	_ = leaver.Conn.CloseNow()
	a.AwaitMetric(`signalbox_connections{protocol="peers"}`, 0)
	newcomer, joined := enter(a, "quiet")

	a.AwaitMetric("signalbox_cluster_nodes", 1) // after a shorter break nothing would be lost
	nats.Restart(0)
	ready(200)
	// Those who missed something are told; the others only see the roster put right.
	remote.ExpectClose(1012)
	for _, event := range append(poller.Poll("&wait=20"), feed.Next()) {
		if event.Name != "error" || !strings.Contains(event.Data, "may have been missed") {
			t.Errorf("got %v", event)
		}
	}
	heard := map[[2]uint64]bool{}
	for range 2 {
		p := gt.Decode[packet](watcher)
		heard[[2]uint64{uint64(p.Type), p.Src}] = true
	}
	if !heard[[2]uint64{7, joined.ID}] || !heard[[2]uint64{3, left.ID}] {
		t.Fatalf("heard %v of %d who joined and %d who left", heard, joined.ID, left.ID)
	}
	newcomer.Send(`{"type":6,"topic":"quiet"}`)
	watcher.Expect(`{"type":6,"topic":"quiet","src":%d}`, joined.ID)
	local.Ping()
}
