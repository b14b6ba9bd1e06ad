package redis_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// spawnOn runs the binary as a node of a cluster. The first one with Redis holds the lease.
func spawnOn(t *testing.T, nats *natstest.NATS, flags ...string) *gt.Process {
	t.Helper()
	return gt.Spawn(t, t.TempDir(), append(flags, "--nats-url", nats.URL(), "--history", "chat.*", "--history-size", "100000")...)
}

// count publishes rising numbers until stop, which returns them.
func (s *server) count(topic string, pause time.Duration) (stop func() []string) {
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{"127.0.0.1:" + s.port}, Password: password, ForceSingleClient: true, DisableCache: true,
	})
	if err != nil {
		s.t.Fatal(err)
	}
	stopped, total := make(chan struct{}), make(chan int)
	go func() {
		for i := 0; ; i++ {
			select {
			case <-stopped:
				total <- i
				return
			case <-time.After(pause):
			}
			if err := client.Do(s.t.Context(), client.B().Publish().Channel(topic).Message(strconv.Itoa(i)).Build()).Error(); err != nil {
				s.t.Log(err)
			}
		}
	}()
	stop = sync.OnceValue(func() []string {
		defer client.Close()
		close(stopped)
		return numbers(<-total)
	})
	s.t.Cleanup(func() { stop() })
	return stop
}

func awaitMore(t *testing.T, g *gt.Target, topic string) {
	t.Helper()
	from := read(t, g, topic).Offset
	gt.Eventually(t, "more is stored", func() bool { return read(t, g, topic).Offset > from+5 })
}

// expectRising checks that what count has published is stored at most once, in order, and up to the last.
func expectRising(t *testing.T, g *gt.Target, topic string, published []string) {
	t.Helper()
	rest, stored := published, read(t, g, topic).texts()
	for i, text := range stored {
		at := slices.Index(rest, text)
		if at < 0 {
			t.Fatalf("%s is repeated or late, after %q", text, stored[max(0, i-5):i])
		}
		rest = rest[at+1:]
	}
	if len(rest) > 0 {
		t.Fatalf("the last %d are missing", len(rest))
	}
}

func TestAClusterStoresAPublicationOnce(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	nodes := []*gt.Process{spawnOn(t, nats), spawnOn(t, nats, "--redis-url", s.url("redis")), spawnOn(t, nats, "--redis-url", s.url("redis"))}
	start := read(t, nodes[0].Target, "chat.a").position
	missed := []string{"same", "same", "other"}
	s.publish("chat.a", missed...)
	var streams []*gt.Stream
	for _, node := range nodes {
		expectRecovery(t, node.Target, "chat.a", start, missed...)
		streams = append(streams, node.Stream("/events?topic=chat.a"), gt.OpenStream(t, "http://"+node.Admins[0]+"/api/events?pattern=c*"))
	}
	live := append(append([]string{"same", "same"}, numbers(500)...), "last")
	s.publish("chat.a", live...)
	for _, stream := range streams {
		expectEvents(stream, "chat.a", live...)
	}
	for i, node := range nodes {
		p := expectStored(t, node.Target, "chat.a", slices.Concat(missed, live)...)
		if !p.Complete || node.Metric(gaps) != 0 || (node.Metric(recording) == 1) != (i == 1) {
			t.Errorf("node %d: complete %v, %v gaps, recording %v", i, p.Complete, node.Metric(gaps), node.Metric(recording))
		}
	}
}

func TestAHolderThatFailsIsReplacedAfterAGap(t *testing.T) {
	t.Parallel()
	type faulty struct {
		*gt.Process
		toNATS, toRedis *relay.Relay
	}
	for name, c := range map[string]struct{ fail, heal func(faulty) }{
		"killed":             {func(n faulty) { n.Kill() }, nil},
		"paused":             {func(n faulty) { n.Pause() }, func(n faulty) { n.Resume() }},
		"cut off from NATS":  {func(n faulty) { n.toNATS.BlackHole() }, func(n faulty) { n.toNATS.Heal() }},
		"cut off from Redis": {func(n faulty) { n.toRedis.Cut() }, func(n faulty) { n.toRedis.Heal() }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, nats := startRedis(t, nil), natstest.Single(t)
			toRedis, url := s.behindRelay()
			holder := faulty{toNATS: relay.New(t, nats.Addr(0)), toRedis: toRedis}
			holder.Process = gt.Spawn(t, t.TempDir(), "--redis-url", url, "--nats-url", "nats://"+holder.toNATS.Addr,
				"--history", "chat.*", "--history-size", "100000")
			other := spawnOn(t, nats, "--redis-url", s.url("redis"))
			stream := other.Stream("/events?topic=chat.quiet")
			other.Stream("/events?topic=chat.a") // so that this node gets copies too
			stop := s.count("chat.a", 5*time.Millisecond)
			awaitMore(t, other.Target, "chat.a")
			before := read(t, other.Target, "chat.quiet").position

			c.fail(holder)
			s.publish("chat.quiet", "lost")
			expectGap(t, other.Target, "chat.quiet", before) // at once, while the lease has not lapsed
			expectInterrupted(t, stream)
			other.AwaitMetric(recording, 1)
			awaitMore(t, other.Target, "chat.a")
			after := read(t, other.Target, "chat.quiet").position
			if c.heal != nil {
				c.heal(holder)
				holder.AwaitMetric("signalbox_engines_down", 0)
				awaitMore(t, holder.Target, "chat.a")
				holder.AwaitMetric(recording, 0)
				s.await("1", "PUBLISH", "chat.probe", "one node listens")
			}
			expectRising(t, other.Target, "chat.a", stop())
			s.publish("chat.quiet", "after")
			expectRecovery(t, other.Target, "chat.quiet", after, "after")
		})
	}
}

func TestAHolderThatDrainsHandsOverWithoutAGap(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	holder, bystander := spawnOn(t, nats, "--redis-url", s.url("redis")), spawnOn(t, nats)
	stream := bystander.Stream("/events?topic=chat.a")
	published := numbers(400)
	for round := range slices.Chunk(published, 200) {
		heir := spawnOn(t, nats, "--redis-url", s.url("redis"))
		heir.Stream("/events?topic=chat.a")
		s.publish("chat.a", round[:100]...)
		holder.Terminate()
		s.publish("chat.a", round[100:]...)
		holder = heir
	}
	expectEvents(stream, "chat.a", published...)
	if p := expectStored(t, holder.Target, "chat.a", published...); !p.Complete {
		t.Error("the history has a gap")
	}
}

// However busy Redis is, a handover loses and repeats nothing, or else it is a gap.
func TestAHandOverUnderLoadIsExactOrAGap(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	start := func() *gt.Node { return serve(t, s.url("redis"), storing("chat.*"), gt.OnNATS(nats.URL())) }
	holder := start()
	for round, pause := range []time.Duration{time.Millisecond, 0} {
		heir, topic := start(), fmt.Sprint("chat.", round)
		before := read(t, heir.Target, topic).position
		stop := s.count(topic, pause)
		awaitMore(t, heir.Target, topic)
		holder.Stop()
		awaitMore(t, heir.Target, topic)
		published := stop()
		expectRising(t, heir.Target, topic, published)
		if p := read(t, heir.Target, topic); p.Offset != uint64(len(published)) {
			expectGap(t, heir.Target, topic, before)
		}
		t.Logf("%d published, %v gaps", len(published), heir.Metric(gaps))
		holder = heir
	}
}

func TestANodeWithoutRedisKnowsOfAnOutage(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	holder, other := spawnOn(t, nats, "--redis-url", s.url("redis")), spawnOn(t, nats)
	before, stream := read(t, other.Target, "chat.a").position, other.Stream("/events?topic=chat.a")
	holder.Kill()
	s.publish("chat.a", "lost")
	during := expectGap(t, other.Target, "chat.a", before)
	expectInterrupted(t, stream)
	during = expectGap(t, other.Target, "chat.a", during)

	spawnOn(t, nats, "--redis-url", s.url("redis"))
	after := expectGap(t, other.Target, "chat.a", during)
	s.publish("chat.a", "stored")
	expectRecovery(t, other.Target, "chat.a", after, "stored")
}

func TestAStoreThatStallsHoldsUpOtherTopicsOnlyForAWhile(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	g := serve(t, s.url("redis"), storing("chat"), gt.OnNATS(nats.URL()), func(c *gateway.Config) { c.Limits.QueueBytes = 64 << 10 })
	before, plain := read(t, g.Target, "chat").position, g.Stream("/events?topic=plain")
	nats.Pause(0)
	s.publish("chat", numbers(5000)...)
	s.publish("plain", "through")
	expectEvents(plain, "plain", "through")
	nats.Resume(0)
	expectGap(t, g.Target, "chat", before)
	g.AwaitMetric(recording, 1)
	s.publish("chat", "5000")
	expectRising(t, g.Target, "chat", numbers(5001))
}

func TestNodesOnDifferentServersOfARedisClusterStoreOnceAndHandOverWithAGap(t *testing.T) {
	t.Parallel()
	var servers []*server
	for _, slots := range [][]string{{"0", "8191"}, {"8192", "16383"}} {
		bus := freePort(t)
		s := startRedis(t, nil, "--cluster-enabled", "yes", "--cluster-port", bus)
		s.await("OK", "CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1])
		for _, earlier := range servers {
			earlier.await("OK", "CLUSTER", "MEET", "127.0.0.1", s.port, bus)
		}
		servers = append(servers, s)
	}
	for _, s := range servers {
		gt.Eventually(t, "the Redis Cluster has formed", func() bool { return strings.Contains(s.cli("CLUSTER", "INFO"), "cluster_state:ok") })
	}
	nats := natstest.Single(t)
	holder := serve(t, servers[0].url("redis"), storing("chat"), gt.OnNATS(nats.URL()))
	other := serve(t, servers[1].url("redis"), storing("chat"), gt.OnNATS(nats.URL()))
	stream := other.Stream("/events?topic=chat")
	for _, s := range servers {
		s.publish("chat", "same", "same", s.port)
		expectEvents(stream, "chat", "same", "same", s.port)
	}
	before := read(t, other.Target, "chat").position
	holder.Stop()
	expectGap(t, other.Target, "chat", before)
	other.AwaitMetric(recording, 1)
	after := read(t, other.Target, "chat").position
	servers[1].publish("chat", "after")
	expectRecovery(t, other.Target, "chat", after, "after")
}

func TestASentinelFailoverIsAGap(t *testing.T) {
	t.Parallel()
	_, replica, sentinel, url := startSentinel(t)
	g := serve(t, url, storing("chat"))
	before := read(t, g.Target, "chat").position
	sentinel.await("OK", "SENTINEL", "FAILOVER", "main") // the old master goes on answering
	replica.await("1", "PUBSUB", "NUMPAT")
	g.AwaitMetric(recording, 1)
	after := expectGap(t, g.Target, "chat", before)
	replica.publish("chat", "after")
	expectRecovery(t, g.Target, "chat", after, "after")
}

func TestARuleThatOneNodeReloadsIsStoredByTheHolder(t *testing.T) {
	t.Parallel()
	s, nats := startRedis(t, nil), natstest.Single(t)
	holder := serve(t, s.url("redis"), storing("chat"), gt.OnNATS(nats.URL()))
	other := serve(t, s.url("redis"), storing("chat"), gt.OnNATS(nats.URL()))
	stream := other.Stream("/events?topic=chat&topic=news")
	stop := s.count("chat", time.Millisecond)
	if err := other.SetTopicRules(t.Context(), []gateway.TopicRule{{Match: "news", History: new(true)}}); err != nil {
		t.Fatal(err)
	}
	expectEvents(stream, "chat", stop()...)
	s.publish("news", "same", "same", "last")
	expectEvents(stream, "news", "same", "same", "last")
	expectStored(t, other.Target, "news", "same", "same", "last")
	if made := holder.Metric(gaps) + other.Metric(gaps); made != 0 {
		t.Errorf("there were %v gaps", made)
	}
}
