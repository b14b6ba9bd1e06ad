package faults

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func names(prefix string, count int) string {
	all := make([]string, count)
	for i := range all {
		all[i] = fmt.Sprint(prefix, "-", i)
	}
	list, _ := json.Marshal(all)
	return string(list)
}

func heapComesBack(t *testing.T, p *gt.Process, before, slack int) {
	t.Helper()
	atMost(t, "the heap's growth afterwards", p.Heap()-before, slack)
	t.Logf("resident memory: %d MiB, and %d MiB at its peak", p.Resident()/gt.MiB, p.Peak()/gt.MiB)
}

func TestAFloodOfTopicsAndPathsIsBounded(t *testing.T) {
	for path, subscribe := range map[string]string{
		"/signal": `{"type":"subscribe","topics":%s}`, reusable: `{"type":"subscribe","paths":%s}`,
	} {
		t.Run(path, func(t *testing.T) {
			p := spawn(t, "--max-total-subscriptions=100000")
			unharmed, before := bystanders(t, p.Target), p.Heap()
			var sockets []*gt.Socket
			for reply := ""; !strings.Contains(reply, "--max-total-subscriptions"); {
				if len(sockets) > 15 {
					t.Fatal("the flood goes on")
				}
				s := p.Dial(path)
				sockets = append(sockets, s)
				for batch := range 6 {
					s.Send(subscribe, names(fmt.Sprint(len(sockets), "-", batch), 2000))
					if path == reusable {
						reply = s.Read()
					}
				}
				if path != reusable {
					reply = s.Read()
				}
				contains(t, reply, "subscriptions (--max-")
			}
			atMost(t, "the heap's growth", p.Heap()-before, 150*gt.MiB)
			unharmed()
			for _, s := range sockets {
				_ = s.Conn.CloseNow()
			}
			p.AwaitMetric("signalbox_subscriptions", 4)
			p.AwaitMetric("signalbox_icepeak_subscriptions", 1)
			heapComesBack(t, p, before, 8*gt.MiB)
		})
	}
}

func TestOneClientsSubscriptionsAreBoundedOnEveryTransport(t *testing.T) {
	p := spawn(t, "--max-subscriptions=3")
	peer, seed := p.Dial("/peers"), p.Dial("/seed")
	for n := range 4 {
		peer.Send(`{"type":2,"topic":"%d"}`, n)
		seed.Send(`{"type":"subscribe","queueId":"%d"}`, n)
		if n < 3 {
			peer.Read()
			seed.Read()
			seed.Read()
		}
	}
	for _, refusal := range []string{
		peer.Read(), seed.Read(),
		gt.Poller{Target: p.Target, ID: "a"}.TryPost(`{"type":"subscribe","topics":%s}`, names("t", 4)).Body,
		p.Do("GET", "/events?topic=a&topic=b&topic=c&topic=d", "").Body,
	} {
		contains(t, refusal, "3 subscriptions (--max-subscriptions)")
	}
}

func TestAFloodOfSubscriberIDsIsBoundedAndForgotten(t *testing.T) {
	t.Parallel()
	p := spawn(t, "--max-polling-subscribers=200", "--polling-expiry=6s")
	unharmed, before := bystanders(t, p.Target), p.Heap()
	for n, refused := 0, 0; refused < 200; n++ {
		poller := gt.Poller{Target: p.Target, ID: fmt.Sprint(n)}
		if r := poller.TryPost(`{"type":"subscribe","topics":%s}`, names(poller.ID, 100)); r.Status != http.StatusOK {
			contains(t, r.Body, "--max-polling-subscribers")
			refused++
		}
		poller.ID += "-reads"
		if n > 5000 {
			t.Fatal("the flood goes on")
		}
		for _, event := range poller.Poll("") {
			contains(t, event.Data, "--max-polling-subscribers")
		}
	}
	unharmed()
	p.AwaitMetric("signalbox_polling_subscribers", 1)
	p.AwaitMetric("signalbox_subscriptions", 4)
	heapComesBack(t, p, before, 8*gt.MiB)
	gt.Poller{Target: p.Target, ID: "afterwards"}.Post(`{"type":"ping"}`)
}

func TestAFloodOfPatternsIsBounded(t *testing.T) {
	p := spawn(t)
	unharmed, before := bystanders(t, p.Target), p.Heap()
	query := func(stream int) (query string) {
		for i := range 100 {
			query += fmt.Sprintf("&pattern=%s%d-%d", strings.Repeat("*a", 100), stream, i)
		}
		return "/api/events?" + query[1:]
	}
	var streams []*gt.Stream
	for n := range 10 {
		streams = append(streams, gt.OpenStream(t, "http://"+p.Admins[0]+query(n)))
	}
	contains(t, p.Admin("GET", query(10), "").Body, "1000 patterns (--max-patterns)")
	contains(t, p.Admin("POST", "/api/publish", `{"topic":"`+strings.Repeat("a", 250)+`","data":1}`).Body, `"ok"`)
	unharmed()
	for _, s := range streams {
		s.Close()
	}
	p.AwaitMetric("signalbox_subscriptions", 4)
	heapComesBack(t, p, before, 4*gt.MiB)
}

func TestAFloodOfQueueIDsIsBounded(t *testing.T) {
	p := spawn(t, "--max-queues=100")
	unharmed, before := bystanders(t, p.Target), p.Heap()
	unharmed()
	s := p.Dial("/seed")
	for n := 1; n < 300; n++ { // the bystanders have one
		s.Send(seedSend(fmt.Sprint(n), 0, "c"))
		if n < 100 {
			contains(t, s.Read(), `"status":true`)
		} else {
			contains(t, s.Read(), "100")
		}
	}
	for batch := range 50 {
		for n := range 100 {
			s.Send(`{"type":"subscribe","queueId":"empty-%d-%d"}`, batch, n)
		}
		for range 200 { // a response and a wait event each
			s.Read()
		}
	}
	unharmed()
	_ = s.Conn.CloseNow()
	p.AwaitMetric("signalbox_seed_subscriptions", 1)
	heapComesBack(t, p, before, 4*gt.MiB)
}
