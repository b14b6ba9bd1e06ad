package api_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// atFirstPublication calls fn on the goroutine that delivers the next publication.
func atFirstPublication(n *node.Node, fn func()) {
	once := sync.OnceFunc(fn)
	n.Hub.Tap.Store(new(func([]byte) { once() }))
}

func TestACallThatWasRefusedHalfWayIsCompletedByItsRetry(t *testing.T) {
	t.Parallel()
	n, g := gt.StartParts(t, withHistory)
	s := g.Stream("/events?topic=t")
	g.Admin(http.MethodGet, "/healthz", "") // so that the call is on the other loop
	item := func(n int) string { return fmt.Sprintf(`{"topic":"t","data":%d}`, n) }
	stalled, resume := context.WithCancel(t.Context())
	defer resume()
	atFirstPublication(n, func() { // the stream's loop stops with a full queue
		running := make(chan struct{})
		n.Server.Loops[0].Post(loop.Func(func(*loop.Loop) { close(running); <-stalled.Done() }), 0)
		<-running
		n.Server.Loops[0].Post(loop.Func(func(*loop.Loop) {}), 2*n.Server.Limits.QueueBytes.Max)
	})
	if got := publish(t, g, "k", array(3, item), http.StatusServiceUnavailable); !strings.Contains(got, "1 of 3 were published") {
		t.Errorf("the call got %s", got)
	}
	resume()
	gt.EqualJSON(t, publish(t, g, "k", array(3, item), http.StatusOK), `{"result":"ok","published":3}`)
	for n := range 3 {
		s.Expect(item(n))
	}
	expectNoMore(t, s, "t", g)
}

func TestRulesThatChangeDuringACallApplyToTheRestOfIt(t *testing.T) {
	t.Parallel()
	n, g := gt.StartParts(t, withHistory)
	cfg := config.Default
	cfg.History.Topics = []string{"gains"}
	policy, err := rules.PolicyOf(&cfg)
	if err != nil {
		t.Fatal(err)
	}
	atFirstPublication(n, func() { n.Hub.SetRules(rules.New(policy)) })
	const body = `[{"topic":"t","data":1},{"topic":"gains","data":2},{"topic":"kept","data":3},{"topic":"t","data":4}]`
	first := publish(t, g, "k", body, http.StatusOK)
	if !strings.Contains(first, `"positions":[null,{"id"`) || !strings.HasSuffix(first, `},null,null]}`) {
		t.Errorf("the call got %s", first)
	}
	if retry := publish(t, g, "k", body, http.StatusOK); !strings.HasSuffix(retry, `},null,null],"repeat":true}`) {
		t.Errorf("the retry got %s", retry)
	}
}

func TestCallsDuringReloadsDeliverEachItemOnceAndInOrder(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withHistory)
	s := g.Stream("/events?topic=t")
	reloads := make(chan error, 1)
	go func() {
		var err error
		for n := 0; n < 8 && err == nil; n++ {
			err = g.SetTopicRules(t.Context(), []gateway.TopicRule{{Match: "t", History: new(n%2 == 0)}})
		}
		reloads <- err
	}()
	const size = 200
	for call := 0; len(reloads) == 0; call++ {
		item := func(n int) string { return fmt.Sprintf(`{"topic":"t","data":%d}`, call*size+n) }
		publish(t, g.Target, fmt.Sprint(call), array(size, item), http.StatusOK)
		for n := range size {
			s.Expect(item(n))
		}
	}
	if err := <-reloads; err != nil {
		t.Error(err)
	}
	expectNoMore(t, s, "t", g.Target)
}
