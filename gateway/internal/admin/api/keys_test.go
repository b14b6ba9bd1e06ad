package api_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

func withHistory(c *gateway.Config) { c.History.Topics = []string{"kept*"} }

// eachStore runs test with two nodes of a cluster, and with one gateway as both nodes.
func eachStore(t *testing.T, test func(t *testing.T, a, b *gt.Target)) {
	for name, option := range map[string]gt.Option{"no store": topicsOnly, "embedded": withHistory} {
		t.Run(name, func(t *testing.T) {
			g := gt.Start(t, option).Target
			test(t, g, g)
		})
	}
	t.Run("cluster", func(t *testing.T) {
		url := natstest.Single(t).URL()
		a, b := startPair(t, url, url)
		test(t, a, b)
	})
}

func startPair(t *testing.T, urlOfA, urlOfB string) (a, b *gt.Target) {
	a, b = gt.Start(t, topicsOnly, withHistory, gt.OnNATS(urlOfA)).Target, gt.Start(t, topicsOnly, withHistory, gt.OnNATS(urlOfB)).Target
	a.AwaitMetric("signalbox_cluster_nodes", 2)
	b.AwaitMetric("signalbox_cluster_nodes", 2)
	return a, b
}

// publish calls the API with a key, and returns the answer if that has the status.
func publish(t testing.TB, g *gt.Target, key, body string, status int) string {
	t.Helper()
	r := g.Admin(http.MethodPost, "/api/publish", body, "Idempotency-Key", key)
	if r.Status != status {
		t.Fatalf("%.80s got %d %.200s, want %d", body, r.Status, r.Body, status)
	}
	return r.Body
}

func array(count int, item func(n int) string) string {
	items := make([]string, count)
	for n := range items {
		items[n] = item(n)
	}
	return "[" + strings.Join(items, ",") + "]"
}

// expectNoMore checks that the topic's next publication is one that each node sends now.
func expectNoMore(t *testing.T, s *gt.Stream, topic string, nodes ...*gt.Target) {
	t.Helper()
	last := fmt.Sprintf(`{"topic":%q,"data":"last"}`, topic)
	for _, g := range nodes {
		publish(t, g, "", last, http.StatusOK)
		s.Expect(last)
	}
}

func TestARetryOnATopicWithoutHistoryPublishesNothing(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, a, b *gt.Target) {
		s := a.Stream("/events?topic=t&topic=u&topic=v")
		const first, second = `{"topic":"t","data":{"a":1,"b":"é"}}`, `{"topic":"t","data":2}`
		const onU, onV = `{"topic":"u","data":3}`, `{"topic":"v","data":4}`
		gt.EqualJSON(t, publish(t, a, "k", first, 200), `{"result":"ok","published":1}`)
		s.Expect(first)
		gt.EqualJSON(t, publish(t, b, "k", `{"data": {"b":"\u00e9", "a":1}, "topic":"t"}`, 200), `{"result":"ok","published":1,"repeat":true}`)
		if got := publish(t, b, "k", "["+onV+","+second+"]", 422); !strings.Contains(got, "another publication") {
			t.Errorf("other content got %s", got)
		}
		publish(t, b, "k", onU, 200) // each topic has its own keys
		s.Expect(onU)

		longer := "[" + strings.Join([]string{first, onU, second, onV}, ",") + "]"
		gt.EqualJSON(t, publish(t, b, "k", longer, 200), `{"result":"ok","published":4}`)
		s.Expect(second)
		s.Expect(onV)
		gt.EqualJSON(t, publish(t, a, "k", longer, 200), `{"result":"ok","published":4,"repeat":true}`)
		publish(t, a, "another", onU, 200)
		s.Expect(onU)
		expectNoMore(t, s, "t", a, b)
	})
}

func TestRetriesAtOnceDeliverOnce(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, a, b *gt.Target) {
		plain, kept := a.Stream("/events?topic=t"), b.Stream("/events?topic=kept")
		for n := range 10 {
			body := fmt.Sprintf(`[{"topic":"t","data":%d},{"topic":"kept","data":%[1]d},{"topic":"u","data":0}]`, n)
			var calls sync.WaitGroup
			var firsts atomic.Int32
			for i := range 8 {
				calls.Go(func() {
					url := "http://" + []*gt.Target{a, b}[i%2].Admins[0] + "/api/publish"
					r, err := gt.TryDo(http.MethodPost, url, body, "Idempotency-Key", fmt.Sprint(n))
					if err != nil || r.Status != http.StatusOK {
						t.Errorf("got %+v, %v", r, err)
					}
					if !strings.HasSuffix(r.Body, `"repeat":true}`) {
						firsts.Add(1)
					}
				})
			}
			calls.Wait()
			if firsts.Load() != 1 {
				t.Errorf("%d calls were no repeat", firsts.Load())
			}
			plain.Expect(`{"topic":"t","data":%d}`, n)
			kept.Expect(`{"topic":"kept","data":%d}`, n)
		}
		expectNoMore(t, plain, "t", a, b)
		expectNoMore(t, kept, "kept", a, b)
	})
}

func TestAKeyCoversMoreTopicsThanOneWriteHolds(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withHistory, func(c *gateway.Config) { c.Fsync = "interval" })
	body := array(1200, func(n int) string { return fmt.Sprintf(`{"topic":"t%d","data":1}`, n) })
	publish(t, g.Target, "k", body, 200)
	gt.EqualJSON(t, publish(t, g.Target, "k", body, 200), `{"result":"ok","published":1200,"repeat":true}`)
	if got := g.Metric("signalbox_publications_total"); got != 1200 {
		t.Errorf("%v were published", got)
	}
}

func TestKeysAreStoredOnlyWhenNeededAndOutliveARestart(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withHistory)
	const body = `{"topic":"t","data":1}`
	publish(t, g.Target, "", body, 200)
	publish(t, g.Target, "k", `{"topic":"kept","data":1}`, 200)
	if strings.Contains(g.Admin(http.MethodGet, "/metrics", "").Body, `stream="keys"`) {
		t.Error("the stream was created before it was needed")
	}
	publish(t, g.Target, "k", body, 200)
	g = g.Restart()
	gt.EqualJSON(t, publish(t, g.Target, "k", body, 200), `{"result":"ok","published":1,"repeat":true}`)
	if g.Metric(`signalbox_store_bytes{stream="keys"}`) == 0 {
		t.Error("the stream is not in the metrics")
	}
}

func TestACallThatTheStoreFailedIsCompletedByItsRetry(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	a, b := startPair(t, "nats://"+link.Addr, nats.URL())
	const plain, stored = `{"topic":"t","data":1}`, `{"topic":"kept","data":"is held up"}`
	const body = "[" + stored + "," + plain + "]"
	onA, onB := a.Stream("/events?topic=t"), b.Stream("/events?topic=kept")
	link.HoldFrom("is held up")
	answer := make(chan gt.Response)
	go func() {
		r, _ := gt.TryDo(http.MethodPost, "http://"+a.Admins[0]+"/api/publish", body, "Idempotency-Key", "k")
		answer <- r
	}()
	onA.Expect(plain) // it does not wait for the item before it
	gt.Eventually(t, "the stored item is on its way", link.Holding)
	link.Cut()
	if r := <-answer; r.Status != http.StatusServiceUnavailable || !strings.Contains(r.Body, "1 of 2 were published") {
		t.Fatalf("the call got %+v", r)
	}
	publish(t, a, "unclaimed", plain, http.StatusServiceUnavailable)
	link.Heal()

	gt.Eventually(t, "the retry succeeds", func() bool {
		return b.Admin(http.MethodPost, "/api/publish", body, "Idempotency-Key", "k").Status == http.StatusOK
	})
	onB.Expect(stored)
	expectNoMore(t, onB, "kept", b)
	gt.EqualJSON(t, publish(t, b, "k", plain, 200), `{"result":"ok","published":1,"repeat":true}`)
	gt.EqualJSON(t, publish(t, b, "unclaimed", plain, 200), `{"result":"ok","published":1}`)
}
