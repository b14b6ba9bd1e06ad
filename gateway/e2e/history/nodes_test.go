package history

import (
	"fmt"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// bystander is a node beside the one that publishes.
type bystander struct {
	node
	link *relay.Relay // to NATS
}

// startBystander runs two nodes. The second has subscribers on some history topics that nothing is published to.
func startBystander(t testing.TB, binary build, topics int) (publisher node, other bystander) {
	server := natstest.Single(t)
	other.link = relay.New(t, server.Addr(0))
	publisher, other.node = binary.startPair(t, server.URL(), "nats://"+other.link.Addr, "--history=t*", "--history=other*")
	for i := range topics {
		other.Stream(fmt.Sprint("/events?topic=other", i))
	}
	other.AwaitMetric("signalbox_subscriptions", float64(topics))
	return publisher, other
}

func TestANodeGetsOnlyTheTopicsThatItServes(t *testing.T) {
	t.Parallel()
	const count, size = 20_000, 1000
	for _, topics := range []int{0, 30} {
		t.Run(fmt.Sprint("topics=", topics), func(t *testing.T) {
			t.Parallel()
			publisher, other := startBystander(t, current(t), topics)
			stream := other.Stream("/events?topic=last")
			before := other.link.Received.Load()
			publisher.send(traffic{prefix: "t", topics: 100, size: size, array: 1000, callers: 1}, count)
			// When it has seen a later publication, on a topic without history, it has had all that it is going to get.
			publisher.publish("last", "x")
			stream.Expect(item("last", "x"))
			if got := other.link.Received.Load() - before; got > count*size/20 {
				t.Errorf("the node got %d bytes while %d were published to topics that it does not serve", got, count*size)
			}
		})
	}
}

// BenchmarkBystander reports what publications cost a node that has no subscriber of them.
func BenchmarkBystander(b *testing.B) {
	for _, subscribed := range []int{0, 100} {
		for _, load := range []struct {
			name                          string
			topics, array, callers, count int
		}{
			{"single", 100, 1, 1, 40_000},
			{"arrays,topics=100", 100, 1000, 1, 1_500_000},
			{"arrays,topics=10000", 10_000, 1000, 1, 1_500_000},
		} {
			runEach(b, fmt.Sprintf("%s,other-topics=%d", load.name, subscribed), func(b *testing.B, binary build) {
				publisher, other := startBystander(b, binary, subscribed)
				other.settle()
				publisherCPU, otherCPU, received := publisher.cpu(), other.cpu(), other.link.Received.Load()
				publisher.send(traffic{prefix: "t", topics: load.topics, size: 200, array: load.array, callers: load.callers}, load.count)
				publisher.settle()
				other.settle()
				b.ReportMetric(100*(other.cpu()-otherCPU)/(publisher.cpu()-publisherCPU), "%-of-CPU")
				b.ReportMetric(float64(other.link.Received.Load()-received)/float64(load.count), "B/publication")
			})
		}
	}
}

func TestThePartitionsLeadersSpreadOverTheServers(t *testing.T) {
	t.Parallel()
	cluster := natstest.Cluster(t)
	g := current(t).start(t, t.TempDir(), "--nats-url", cluster.URL(), "--history=*")
	g.send(traffic{prefix: "t", topics: 100, size: 10, array: 100, callers: 1}, 100)
	leaders := map[int]bool{}
	for partition := range 3 {
		leaders[cluster.Leader(fmt.Sprint("signalbox_history", partition))] = true
	}
	if len(leaders) != 3 {
		t.Errorf("the servers that lead a partition are %v", leaders)
	}
}
