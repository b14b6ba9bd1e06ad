package agreement_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/agreement"
)

func TestMain(m *testing.M) { gt.Main(m) }

const differ = "signalbox_cluster_rules_differ"

type rule = gateway.TopicRule

func stored(match string) rule   { return rule{Match: match, History: new(true)} }
func unstored(match string) rule { return rule{Match: match, History: new(false)} }

func with(rules ...rule) gt.Option {
	return func(c *gateway.Config) { c.Topics, c.Fsync, c.PingInterval = rules, "interval", -1 }
}

func set(t *testing.T, n *gt.Node, rules ...rule) {
	t.Helper()
	if err := n.SetTopicRules(t.Context(), rules); err != nil {
		t.Fatal(err)
	}
}

// publish returns the zero Position if the topic is not stored.
func publish(t *testing.T, n *gt.Node, topic string) (position gateway.Position) {
	t.Helper()
	r := n.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":%q,"data":1}`, topic))
	if r.Status != http.StatusOK || json.Unmarshal([]byte(r.Body), &position) != nil {
		t.Fatalf("got %+v", r)
	}
	return position
}

// recovers reports what a Centrifuge client is told when it comes back with a position.
func recovers(t *testing.T, n *gt.Node, topic string, from gateway.Position) bool {
	t.Helper()
	s := n.Dial("/connection/websocket")
	s.Send(`{"id":1,"connect":{}}`)
	s.Read()
	s.Send(`{"id":2,"subscribe":{"channel":%q,"recover":true,"epoch":%q,"offset":%d}}`, topic, from.Epoch, from.Offset)
	reply := gt.Decode[struct{ Subscribe *struct{ Recovered bool } }](s)
	if reply.Subscribe == nil {
		t.Fatal("the subscription was refused")
	}
	return reply.Subscribe.Recovered
}

func ruleOf(t *testing.T, n *gt.Node, topic string) string {
	t.Helper()
	var body struct{ Rule json.RawMessage }
	if r := n.Admin(http.MethodGet, "/api/topics/"+topic, ""); json.Unmarshal([]byte(r.Body), &body) != nil {
		t.Fatalf("got %+v", r)
	}
	return string(body.Rule)
}

func kept(t *testing.T, n *gt.Node, topic string) int {
	t.Helper()
	page, err := n.History(t.Context(), topic, gateway.HistoryQuery{Limit: 100})
	if err != nil {
		t.Fatal(err)
	}
	return len(page.Messages)
}

func TestOnlyATopicThatLapsedHasAGap(t *testing.T) {
	for name, c := range map[string]struct{ first, between, last []rule }{
		"a rule is removed":   {[]rule{stored("a.*"), stored("b.*")}, []rule{stored("a.*")}, []rule{stored("b.*"), stored("a.*")}},
		"a rule is narrowed":  {[]rule{stored("*")}, []rule{stored("a.*")}, []rule{stored("*")}},
		"an exception":        {[]rule{stored("*")}, []rule{unstored("b.*"), stored("*")}, []rule{stored("*")}},
		"it returns in parts": {[]rule{stored("?.*")}, []rule{stored("a.*"), stored("*.2")}, []rule{stored("a.1"), stored("*.1")}},
	} {
		for _, how := range []string{"reload", "restart"} {
			t.Run(name+" by "+how, func(t *testing.T) {
				n := gt.Start(t, with(c.first...))
				change := func(rules []rule) {
					if how == "reload" {
						set(t, n, rules...)
					} else {
						n.Config.Topics = rules
						n = n.Restart()
					}
				}
				a, b := publish(t, n, "a.1"), publish(t, n, "b.1")
				change(c.between)
				publish(t, n, "b.1")
				change(c.last)
				if !recovers(t, n, "a.1", a) || recovers(t, n, "b.1", b) {
					t.Error("a.1 should recover, and b.1 not")
				}
				b = publish(t, n, "b.1")
				change(append(c.last, stored("c.*"), stored("*")))
				if !recovers(t, n, "a.1", a) || !recovers(t, n, "b.1", b) {
					t.Error("added rules have made a gap")
				}
			})
		}
	}
}

func TestARunThatNeedsNoStoreStillCountsAsALapse(t *testing.T) {
	n := gt.Start(t, with(stored("a")), func(c *gateway.Config) { c.Protocols = []string{"centrifuge"} })
	position := publish(t, n, "a")
	n.Config.Topics = nil
	n = n.Restart()
	publish(t, n, "a")
	n.Config.Topics = []rule{stored("a")}
	if recovers(t, n.Restart(), "a", position) {
		t.Error("a client recovered across a publication that was not stored")
	}
}

func TestANodeWithoutAStoreKeepsItsRulesIfNewOnesNeedIt(t *testing.T) {
	n := gt.Start(t, func(c *gateway.Config) { c.Protocols = []string{"events"} })
	set(t, n, rule{Match: "a", Wildcards: new(true)})
	err := n.SetTopicRules(t.Context(), []rule{stored("a")})
	if err == nil || !strings.Contains(err.Error(), "keeping the old rules: history and latest need the store") {
		t.Errorf("got %v", err)
	}
	gt.EqualJSON(t, ruleOf(t, n, "a"), `{"history":false,"presence":false,"latest":false,"wildcards":true,"batch-delay":0}`)
}

func TestNodesKeepTheMostAndShrinkWhenNoneAsksForIt(t *testing.T) {
	cluster := gt.OnNATS(natstest.Single(t).URL())
	large := rule{Match: "a", History: new(true), HistorySize: 5, HistoryTTL: time.Hour, MaxHistoryBytes: 1 << 30, Presence: new(true)}
	small := rule{Match: "a", History: new(true), HistorySize: 2, HistoryTTL: time.Minute}
	old := gt.Start(t, cluster)
	renewed := gt.Start(t, cluster, with(large))
	position := publish(t, renewed, "a")
	for range 4 {
		publish(t, old, "a")
	}
	third := gt.Start(t, cluster, with(small))
	for _, n := range []*gt.Node{old, renewed, third} {
		gt.EqualJSON(t, ruleOf(t, n, "a"), `{"history":true,"history-size":5,"history-ttl":3600,"max-history-bytes":1073741824,"pool":"a",
			"presence":true,"latest":false,"wildcards":false,"batch-delay":0}`)
		if got := kept(t, n, "a"); got != 5 || !recovers(t, n, "a", position) || n.Metric(differ) != 2 {
			t.Errorf("%d are kept, and %v other rules are in force", got, n.Metric(differ))
		}
	}
	set(t, old, small)
	set(t, renewed, small)
	for _, n := range []*gt.Node{old, renewed, third} {
		gt.Eventually(t, "the history shrinks", func() bool { return kept(t, n, "a") == 2 && n.Metric(differ) == 0 })
	}
}

func TestTheRulesOfANodeThatHasLeftLastForAWhile(t *testing.T) {
	for _, grace := range []time.Duration{time.Hour, 0} {
		t.Run(grace.String(), func(t *testing.T) {
			agreement.SetGrace(t, grace)
			cluster := gt.OnNATS(natstest.Single(t).URL())
			staying, leaving := gt.Start(t, cluster), gt.Start(t, cluster, with(stored("a")))
			position := publish(t, leaving, "a")
			leaving.Stop()
			staying.AwaitMetric("signalbox_cluster_nodes", 1)
			if grace == 0 {
				staying.AwaitMetric(differ, 0)
			}
			set(t, staying, stored("b")) // a change does not hurry it
			publish(t, staying, "a")
			if got := recovers(t, leaving.Restart(), "a", position); got != (grace > 0) {
				t.Errorf("recovered is %v", got)
			}
		})
	}
}

func TestANodeThatWasCutOffOwnsUpToWhatItDidNotStore(t *testing.T) {
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	near, far := gt.Start(t, gt.OnNATS(nats.URL()), with(stored("b"))), gt.Start(t, gt.OnNATS("nats://"+link.Addr), with(stored("b")))
	deaf := far.Subscribe("a")
	link.Cut()
	set(t, near, stored("a"), stored("b"))
	a, b := publish(t, near, "a"), publish(t, near, "b")
	publish(t, far, "a")
	link.Heal()
	far.AwaitMetric(differ, 1)
	if recovers(t, near, "a", a) || !recovers(t, near, "b", b) {
		t.Error("b should recover, and a not")
	}
	for { // it has missed a stored publication
		if _, err := deaf.TryRead(); err != nil {
			break
		}
	}
	if publish(t, far, "a").Offset != a.Offset+1 {
		t.Error("the node still does not store")
	}
}

func TestNodesThatStartTogetherAgree(t *testing.T) {
	cluster := gt.OnNATS(natstest.Single(t).URL())
	var nodes []*gt.Node
	for i := range 4 {
		nodes = append(nodes, gt.New(t, cluster, with(stored(strconv.Itoa(i)))))
	}
	var starting sync.WaitGroup
	for _, n := range nodes {
		starting.Go(n.Serve)
	}
	starting.Wait()
	for i, n := range nodes {
		for topic := range nodes {
			if got := publish(t, n, strconv.Itoa(topic)).Offset; got != uint64(i+1) {
				t.Errorf("node %d stored on topic %d at offset %d", i, topic, got)
			}
		}
	}
}

func TestSubscribersLoseNothingAndKeepTheOrderWhileATopicChangesItsKind(t *testing.T) {
	for _, size := range []int{1, 2} {
		t.Run(fmt.Sprint(size, " nodes"), func(t *testing.T) {
			options := []gt.Option{with()}
			if size > 1 {
				options = append(options, gt.OnNATS(natstest.Single(t).URL()))
			}
			var nodes []*gt.Node
			var readers, writers []*gt.Socket
			for range size {
				n := gt.Start(t, options...)
				nodes, readers, writers = append(nodes, n), append(readers, n.Subscribe("a")), append(writers, n.Dial("/signal"))
			}
			reloaded := make(chan error, 1)
			go func() {
				var err error
				for i := 0; i < 10 && err == nil; i++ {
					err = nodes[0].SetTopicRules(t.Context(), []rule{{Match: "a", History: new(i%2 == 0)}})
				}
				reloaded <- err
			}()
			// Each node has a sender on a loop and one off it. They stay a window ahead of the readers.
			const window = 20
			next := make([][4]int, size)
			for sent := 0; len(reloaded) == 0; sent++ {
				for i, n := range nodes {
					writers[i].Send(`{"type":"publish","topic":"a","data":"%d %d"}`, 2*i, sent)
					if err := n.Publish("a", fmt.Appendf(nil, "%d %d", 2*i+1, sent)); err != nil {
						t.Fatal(err)
					}
				}
				for i := 0; sent >= window && i < 2*size*size; i++ {
					var sender, number int
					data := gt.Decode[struct{ Data string }](readers[i%size]).Data
					if _, err := fmt.Sscan(data, &sender, &number); err != nil || number != next[i%size][sender] {
						t.Fatalf("reader %d got %q after %v", i%size, data, next[i%size])
					}
					next[i%size][sender]++
				}
			}
			if err := <-reloaded; err != nil {
				t.Fatal(err)
			}
		})
	}
}
