package faults

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// numbered returns a publication whose data starts with n.
func numbered(topic string, n, size int) string {
	return gt.Frame(text, fmt.Sprintf(`{"type":"publish","topic":%q,"data":"%d %s"}`, topic, n, strings.Repeat("x", size)))
}

func hasNumber(message string, n int) bool {
	return strings.Contains(message[:min(len(message), 80)], fmt.Sprintf(`"data":"%d `, n))
}

func TestOneOfSixtyStallsAndEveryMessageIsAccountedFor(t *testing.T) {
	p := spawn(t, "--max-pending-bytes=512KiB")
	stalled, sender := p.Narrow().Subscribe("t"), p.Wire("/signal")
	var readers sync.WaitGroup
	var delivered, addressed atomic.Int64
	for i := range 59 {
		w := connect(t, p.Target).Subscribe("t")
		readers.Go(func() {
			for n, last := 0, false; !last; n++ {
				_, message, err := w.TryNext()
				if err != nil || !hasNumber(message, n) {
					t.Errorf("message %d is %.80q, %v", n, message, err)
					return
				}
				delivered.Add(1)
				var envelope struct{ Clients int64 }
				last = len(message) < 2000
				if i == 0 && json.Unmarshal([]byte(message), &envelope) == nil {
					addressed.Add(envelope.Clients)
				}
			}
		})
	}
	pace := time.NewTicker(time.Second / 400)
	defer pace.Stop()
	n := 0
	for ; n < 5000 && (n%100 != 0 || p.Metric(closes("pending_bytes")) == 0); n++ {
		<-pace.C
		sender.Send(numbered("t", n, 2000))
	}
	sender.Send(numbered("t", n, 0))
	readers.Wait()

	before, reason := stalled.UntilClose(1008)
	contains(t, reason, "--max-pending-bytes")
	for n, message := range before {
		if !hasNumber(message, n) {
			t.Fatalf("the stalled client's message %d is %.80q", n, message)
		}
	}
	received := float64(delivered.Load()) + float64(len(before))
	p.AwaitMetric("signalbox_messages_sent_total", received+60) // and the pongs
	p.AwaitMetric(open("signal"), 60)
	// A publication that counted the client as it was leaving may find it gone.
	if missing := float64(addressed.Load()) - received - p.Metric("signalbox_messages_dropped_total"); missing < 0 || missing > 5 {
		t.Errorf("%v of %d deliveries were neither made nor counted as dropped", missing, addressed.Load())
	}
}

// stalledClients subscribe to "busy" and then read nothing.
type stalledClients struct {
	peer, signal, events, mailbox, document, queue *gt.Wire
	// feed writes messages of 50 KB, numbered from and up to, to all three spaces.
	feed func(from, to int)
}

func stallOnEveryProtocol(t *testing.T, g *gt.Target) stalledClients {
	t.Helper()
	s := stalledClients{
		peer: g.Narrow().Open("/peers"), signal: g.Narrow().Subscribe("busy"), events: g.Narrow(), mailbox: g.Narrow(),
		document: g.Narrow().Open("/icepeak/busy/latest"), queue: g.Narrow().Open("/seed"),
	}
	s.peer.Send(gt.Frame(text, `{"type":2,"topic":"busy"}`))
	s.queue.Send(gt.Frame(text, `{"type":"subscribe","queueId":"busy"}`))
	for _, w := range []*gt.Wire{s.peer, s.document, s.queue, s.queue} {
		w.Next()
	}
	for _, id := range []string{"stalled", "absent"} {
		gt.Poller{Target: g, ID: id}.Post(`{"type":"subscribe","topics":["busy"]}`)
	}
	for w, path := range map[*gt.Wire]string{s.events: "/events?topic=busy", s.mailbox: "/signal?subscriber_id=stalled"} {
		w.Send(get(path))
		w.ExpectStatus(http.StatusOK)
	}
	publisher, sender := connect(t, g).Subscribe("busy"), g.Dial("/seed")
	s.feed = func(from, to int) {
		for n := from; n < to; n++ {
			content := fmt.Sprint(n, " ", strings.Repeat("x", 50_000))
			publisher.Send(numbered("busy", n, 50_000))
			publisher.Next()
			sender.Send(seedSend("busy", n, content))
			contains(t, sender.Read(), `"status":true`)
			g.Do("PUT", "/icepeak/busy/latest", `"`+content+`"`)
		}
	}
	return s
}

func TestAStalledReaderIsNeverLeftWithASilentGap(t *testing.T) {
	const count = 40
	p := spawn(t, "--max-pending-bytes=256KiB")
	unharmed, s := bystanders(t, p.Target), stallOnEveryProtocol(t, p.Target)
	s.feed(0, count)
	unharmed()

	for _, w := range []*gt.Wire{s.peer, s.signal} {
		_, reason := w.UntilClose(1008)
		contains(t, reason, "--max-pending-bytes")
	}
	body, _ := io.ReadAll(s.events.Reader)
	events := gt.Events(string(body))
	contains(t, events[len(events)-1].Data, "--max-pending-bytes")
	contains(t, gt.Poller{Target: p.Target, ID: "absent"}.Poll("")[0].Data, "overflowed")
	for line := ""; !strings.Contains(line, "overflowed"); {
		var err error
		line, err = s.mailbox.Reader.ReadString('\n')
		if err != nil {
			t.Fatal(err)
		}
	}
	// Stored data needs no backlog: a queue goes on where it was, a path skips to its latest value.
	for n := range count {
		_, event := s.queue.Next()
		contains(t, event, fmt.Sprintf(`"nonce":%d,`, n))
	}
	for value := ""; !strings.HasPrefix(value, fmt.Sprint(`"`, count-1, " ")); {
		_, value = s.document.Next()
	}
}

func TestThousandsStallUnderTheOverallCap(t *testing.T) {
	const clients, limit = 2000, 32 * gt.MiB
	p := spawn(t, fmt.Sprint("--max-total-pending-bytes=", limit))
	unharmed, before := bystanders(t, p.Target), p.Heap()
	var stalled []*gt.Wire
	for range clients / 2 {
		stream := p.Narrow()
		stream.Send(get("/events?topic=t"))
		stream.ExpectStatus(http.StatusOK)
		stalled = append(stalled, stream, p.Narrow().Subscribe("t"))
	}
	healthy := connect(t, p.Target).Subscribe("t")
	for n := range 100 { // 2 GB in all
		healthy.Send(numbered("t", n, 10_000))
		if _, message := healthy.Next(); !hasNumber(message, n) {
			t.Fatalf("message %d is %.80q", n, message)
		}
		if backlog := p.Metric("signalbox_backlog_bytes"); backlog > limit+clients*10_000 { // each may overshoot by a message
			t.Fatalf("the backlogs hold %v bytes", backlog)
		}
	}
	if evicted := p.Metric(closes("total_pending_bytes")); evicted < clients/2 {
		t.Errorf("%v were closed", evicted)
	}
	atMost(t, "the peak of resident memory", p.Peak(), 6*limit)
	unharmed()
	for _, w := range stalled {
		_ = w.Close()
	}
	p.AwaitMetric("signalbox_backlog_bytes", 0)
	atMost(t, "the heap's growth afterwards", p.Heap()-before, 8*gt.MiB)
}

func TestUnreadResponsesCountTowardsTheOverallCap(t *testing.T) {
	p := spawn(t, "--max-total-pending-bytes=16MiB")
	const pollers = 200
	gt.Poller{Target: p.Target, ID: "a"}.Post(`{"type":"subscribe","topics":["t"]}`)
	publisher, refused := p.Wire("/signal"), 0
	publisher.Send(strings.Repeat(numbered("t", 0, 50_000), 18) + gt.Frame(text, `{"type":"ping"}`))
	publisher.Next()
	for range pollers { // each asks for the same 900 KB again
		w := p.Narrow()
		w.Send("GET /signal?subscriber_id=a HTTP/1.1\r\nHost: localhost\r\nLast-Event-ID: 1\r\n\r\n")
		if status, _ := w.Reader.ReadString('\n'); strings.Contains(status, "503") {
			refused++
		}
	}
	if refused == 0 || refused == pollers {
		t.Errorf("%d of %d were refused", refused, pollers)
	}
	atMost(t, "the heap", p.Heap(), 64*gt.MiB)
}

func TestAPublisherIsRefusedWhileAnotherLoopIsBehind(t *testing.T) {
	const subscribers, limit, size = 2000, 64 << 10, 100
	g := gt.New(t, func(c *gateway.Config) { c.Protocols, c.Limits.QueueBytes = []string{"signal"}, limit })
	stuck, release := make(chan struct{}), make(chan struct{})
	free := sync.OnceFunc(func() { close(release) })
	defer free()
	if err := g.HandleSocket("/stick", func(*gateway.Client, *http.Request) gateway.Handler {
		close(stuck)
		<-release
		return gateway.Handler{}
	}); err != nil {
		t.Fatal(err)
	}
	g.Serve()
	var wires, candidates []*gt.Wire
	for range subscribers {
		wires = append(wires, connect(t, g.Target).Subscribe("t"))
	}
	for range 40 {
		candidates = append(candidates, g.Wire("/signal"))
	}
	g.Raw().Send(gt.Handshake("/stick"))
	<-stuck
	answered := make(chan *gt.Wire, len(candidates))
	for _, w := range candidates {
		w.Send(gt.Frame(text, `{"type":"ping"}`))
		go func() {
			_, _, _ = w.TryNext()
			answered <- w
		}()
	}
	publisher := <-answered // on the loop that runs

	accepted := 0
	for refused := 0; refused < 100; {
		publisher.Send(numbered("t", accepted, size) + gt.Frame(text, `{"type":"ping"}`))
		if _, reply := publisher.Next(); strings.Contains(reply, "--max-queue-bytes") {
			publisher.Next()
			refused++
			continue
		}
		accepted++
		if accepted*size > limit {
			t.Fatalf("%d publications are waiting for one loop", accepted)
		}
	}
	free()
	for _, w := range wires {
		for n := range accepted {
			if _, message := w.Next(); !hasNumber(message, n) {
				t.Fatalf("message %d is %.80q", n, message)
			}
		}
	}
	publisher.Send(numbered("t", accepted, 0))
	for _, w := range wires { // so none of the refused ones reached anybody
		w.Expect(text, fmt.Sprintf(`{"type":"publish","topic":"t","data":"%d ","clients":%d}`, accepted, subscribers))
	}
}

func TestAStreamThatIsNeverReadAgainIsDropped(t *testing.T) {
	p := spawn(t, "--websocket-ping-interval=200ms", "--websocket-pong-timeout=200ms")
	stream := p.Narrow()
	stream.Send(get("/events?topic=t"))
	stream.ExpectStatus(http.StatusOK)
	for range 10 {
		p.Admin("POST", "/api/publish", `{"topic":"t","data":"`+strings.Repeat("x", 60_000)+`"}`)
	}
	p.AwaitMetric(closes("stalled"), 1)
	p.AwaitMetric("signalbox_backlog_bytes", 0)
}
