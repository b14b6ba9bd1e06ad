package partitions

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// topicsOnly spares a cluster the streams of the document and the queues.
var topicsOnly = []string{"--protocols", "peers,signal,polling,events"}

// publishNumbers publishes the numbers from first to last on a topic.
func publishNumbers(t *testing.T, node *gt.Process, topic string, first, last int) {
	t.Helper()
	for n := first; n <= last; n++ {
		if r := node.Admin("POST", "/api/publish", fmt.Sprintf(`{"topic":%q,"data":%d}`, topic, n)); r.Status != http.StatusOK {
			t.Fatalf("publishing %d got %+v", n, r)
		}
	}
}

// numbersOrNotice reads the numbers from first to last, and returns false if the
// gateway closes with 1012 instead. Anything else, such as a gap, fails the test.
func numbersOrNotice(t *testing.T, s *gt.Socket, first, last int) (all bool) {
	t.Helper()
	for n := first; n <= last; n++ {
		text, err := s.TryRead()
		if closed, ok := errors.AsType[websocket.CloseError](err); ok && closed.Code == websocket.StatusServiceRestart {
			return false
		}
		var m struct{ Data int }
		if err != nil || json.Unmarshal([]byte(text), &m) != nil || m.Data != n {
			t.Fatalf("got %s, %v; want message %d", text, err, n)
		}
	}
	return true
}

func expectNumbers(t *testing.T, s *gt.Socket, first, last int) {
	t.Helper()
	if !numbersOrNotice(t, s, first, last) {
		t.Fatal("the subscriber was closed")
	}
}

// publishSteadily publishes 1, 2, 3 and so on until stop is called, which returns the last number.
func publishSteadily(t *testing.T, node *gt.Process, topic string) (stop func() int) {
	conn := node.Dial("/signal").Conn
	stopping, last := make(chan struct{}), make(chan int, 1)
	go func() {
		for n := 1; ; n++ {
			if conn.Write(t.Context(), websocket.MessageText, fmt.Appendf(nil, `{"type":"publish","topic":%q,"data":%d}`, topic, n)) != nil {
				last <- n
				return
			}
			select {
			case <-stopping:
				last <- n
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	}()
	return func() int { close(stopping); return <-last }
}

// followNumbers reads 1, 2, 3 and so on in the background. It returns a function that gives the last so far, and that
// fails the test once anything else has come.
func followNumbers(t *testing.T, s *gt.Socket) (last func() int) {
	var count atomic.Int64
	failure := make(chan string, 1)
	go func() {
		for n := 1; ; n++ {
			text, err := s.TryRead()
			var m struct{ Data int }
			if err != nil || json.Unmarshal([]byte(text), &m) != nil || m.Data != n {
				failure <- fmt.Sprintf("got %s, %v; want message %d", text, err, n)
				return
			}
			count.Add(1)
		}
	}()
	return func() int {
		t.Helper()
		if len(failure) > 0 {
			t.Fatal(<-failure)
		}
		return int(count.Load())
	}
}

func TestAShortBreakLosesNothingAndClosesNobody(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	// Metrics would not do here: during a break a scrape may wait for the store, and so make the break a long one.
	published, received := followNumbers(t, c.Nodes[1].Subscribe("t")), followNumbers(t, c.Nodes[0].Subscribe("t"))
	awaitNumber := func(n int) {
		t.Helper()
		gt.Eventually(t, "the subscriber has caught up", func() bool { return received() >= n })
	}
	stop := publishSteadily(t, c.Nodes[1], "t")
	for _, breakLink := range []func(){c.NATS.Route(0, 1).Cut, c.NATS.Route(0, 1).BlackHole, c.Links(0).Cut, c.Links(1).Cut} {
		breakLink()
		gt.Eventually(t, "the break holds up publications", func() bool { return published()-received() >= 20 })
		c.Heal()
		awaitNumber(published() + 10) // and some from after the break
	}
	awaitNumber(stop())
}

func TestASubscriberBehindAPartitionIsToldWhatADepartedNodePublished(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	subscriber := c.Nodes[0].Subscribe("t")
	publishNumbers(t, c.Nodes[1], "t", 1, 1)
	expectNumbers(t, subscriber, 1, 1)

	c.NATS.Routes(0).Cut()
	publishNumbers(t, c.Nodes[1], "t", 2, 4)
	c.Nodes[1].Terminate()
	c.Restart(1)
	c.Heal()
	c.AwaitHealthy()
	publishNumbers(t, c.Nodes[1], "t", 5, 5)
	numbersOrNotice(t, subscriber, 2, 5)
}

func TestAPausedGatewayHoldsUpNoSubscribeAndHidesNoLoss(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly})
	sender, idle := c.Nodes[2].Dial("/signal"), c.Nodes[2].Subscribe("idle")
	c.Nodes[2].Pause()
	start := time.Now()
	subscriber := c.Nodes[0].Subscribe("t")
	t.Logf("the first subscribe took %v", time.Since(start))
	for i := range 5 {
		c.Nodes[0].Subscribe(fmt.Sprint(i))
	}
	if c.Nodes[0].Metric("signalbox_cluster_nodes") != 3 {
		t.Error("the subscribes waited until the paused node was taken for dead")
	}

	// The paused node may publish this before it reads of the subscription.
	sender.Send(`{"type":"publish","topic":"t","data":1}`)
	c.Nodes[2].Resume()
	sender.Ping()
	c.Nodes[2].Subscribe("sync")
	sender.Send(`{"type":"publish","topic":"t","data":2}`)
	numbersOrNotice(t, subscriber, 1, 2)
	idle.Ping()
}
