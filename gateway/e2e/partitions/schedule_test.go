//go:build soak

package partitions

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

var (
	scheduleDuration = flag.Duration("duration", 30*time.Minute, "how long the random schedule lasts")
	scheduleSeed     = flag.Uint64("seed", 1, "the seed of the random schedule")
)

// fault is one entry of the schedule. i and j are two different nodes or servers.
type fault struct {
	name string
	run  func(s *schedule, i, j int, length time.Duration)
}

type schedule struct {
	*clustertest.Cluster
	t      *testing.T
	topics *topicHistory
	rules  string // the path of the settings file
}

func breakFor(how func(relay.Group), which func(s *schedule, i, j int) relay.Group) func(*schedule, int, int, time.Duration) {
	return func(s *schedule, i, j int, length time.Duration) {
		how(which(s, i, j))
		time.Sleep(length)
		s.Heal()
	}
}

func oneRoute(s *schedule, i, j int) relay.Group      { return s.NATS.Route(i, j) }
func allRoutes(s *schedule, i, _ int) relay.Group     { return s.NATS.Routes(i) }
func nodesLinks(s *schedule, i, _ int) relay.Group    { return s.Links(i) }
func nodeAndServer(s *schedule, i, _ int) relay.Group { return s.Border(i) }

func everyLink(s *schedule, _, _ int) relay.Group {
	return slices.Concat(s.Links(0), s.Links(1), s.Links(2))
}

var faults = []fault{
	{"cut a route", breakFor(relay.Group.Cut, oneRoute)},
	{"black-hole a route", breakFor(relay.Group.BlackHole, oneRoute)},
	{"cut off a server", breakFor(relay.Group.Cut, allRoutes)},
	{"black-hole a server", breakFor(relay.Group.BlackHole, allRoutes)},
	{"cut off a gateway", breakFor(relay.Group.Cut, nodesLinks)},
	{"black-hole a gateway", breakFor(relay.Group.BlackHole, nodesLinks)},
	{"cut off a gateway with its server", breakFor(relay.Group.Cut, nodeAndServer)},
	{"black-hole a gateway with its server", breakFor(relay.Group.BlackHole, nodeAndServer)},
	{"pause a gateway", func(s *schedule, i, _ int, length time.Duration) {
		s.Nodes[i].Pause()
		time.Sleep(length)
		s.Nodes[i].Resume()
	}},
	{"pause a server", func(s *schedule, i, _ int, length time.Duration) {
		s.NATS.Pause(i)
		time.Sleep(length)
		s.NATS.Resume(i)
	}},
	{"kill a server", func(s *schedule, i, _ int, length time.Duration) {
		s.AwaitHealthy()
		s.NATS.Kill(i)
		time.Sleep(length)
		s.NATS.Restart(i)
	}},
	{"restart a server in lame-duck mode", func(s *schedule, i, _ int, _ time.Duration) {
		s.AwaitHealthy()
		s.NATS.LameDuck(i)
		s.NATS.Restart(i)
	}},
	{"kill a gateway", func(s *schedule, i, _ int, length time.Duration) {
		s.AwaitHealthy()
		s.topics.noteKill(i)
		s.Nodes[i].Kill()
		time.Sleep(length)
		s.Restart(i)
	}},
	{"restart a gateway", func(s *schedule, i, _ int, _ time.Duration) {
		s.AwaitHealthy()
		s.stop(i)
		s.Restart(i)
	}},
	{"stop a gateway while another is cut off", func(s *schedule, i, j int, length time.Duration) {
		s.AwaitHealthy()
		s.Links(j).Cut()
		time.Sleep(length)
		s.stop(i)
		s.Restart(i)
		s.Heal()
	}},
	{"cut off all gateways", breakFor(relay.Group.Cut, everyLink)},
	{"pause a gateway with its server", func(s *schedule, i, _ int, length time.Duration) {
		s.Nodes[i].Pause()
		s.NATS.Pause(i)
		time.Sleep(length)
		s.Nodes[i].Resume()
		s.NATS.Resume(i)
	}},
	{"kill a gateway with its server", func(s *schedule, i, _ int, length time.Duration) {
		s.AwaitHealthy()
		s.topics.noteKill(i)
		s.Nodes[i].Kill()
		s.NATS.Kill(i)
		time.Sleep(length)
		s.NATS.Restart(i)
		s.Restart(i)
	}},
	{"delay the claims on a gateway's mailboxes", func(s *schedule, i, _ int, length time.Duration) {
		everyLink(s, 0, 0).HoldFrom(ownerField)
		s.Links(i).Cut()
		time.Sleep(7 * time.Second) // it is taken for dead
		s.Links(i).Heal()
		time.Sleep(length)
		s.Heal()
	}},
	{"reload a gateway's rules while another is cut off", func(s *schedule, i, j int, length time.Duration) {
		s.Links(j).Cut()
		s.reload(i)
		time.Sleep(length)
		s.Heal()
	}},
}

// reload makes a gateway's rules differ from the others'.
func (s *schedule) reload(i int) {
	writeRules(s.t, s.rules, 20+rand.IntN(400))
	if err := s.Nodes[i].Cmd.Process.Signal(syscall.SIGHUP); err != nil {
		s.t.Error(err)
	}
}

func (s *schedule) stop(i int) {
	if code := s.Nodes[i].Terminate(); code != 0 {
		s.t.Errorf("gateway %d exited with %d", i, code)
	}
}

var faultLengths = []time.Duration{200 * time.Millisecond, 2 * time.Second, 8 * time.Second, 16 * time.Second}

// The document and the queues must be linearizable. On topics, each sender's
// messages must come in order and once, or the subscriber must be told first.
// On topics with history, every reader must get all that their rules keep.
func TestARandomScheduleOfFaults(t *testing.T) {
	rules := filepath.Join(t.TempDir(), "signalbox.toml")
	writeRules(t, rules, 100)
	c := clustertest.Start(t, clustertest.Options{Flags: []string{"--config", rules, "--history-partitions", fmt.Sprint(partitions)}})
	var addrs []string
	for _, node := range c.Nodes {
		addrs = append(addrs, node.Addr)
	}
	s := &schedule{Cluster: c, t: t, topics: startTopicClients(t, c), rules: rules}
	kept := startStoredTopics(t, c)
	ctx, stop := context.WithCancel(t.Context())
	var stored []*storedRound
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()

	random, counts := rand.New(rand.NewPCG(*scheduleSeed, 0)), map[string]int{}
	for start := time.Now(); time.Since(start) < *scheduleDuration && !t.Failed(); {
		// Each round has a key and a queue of its own, which keeps the histories short enough to check.
		round, endRound := context.WithCancel(ctx)
		stored = append(stored, startStoredRound(round, &writers, addrs, len(stored)))
		for range 3 {
			f, length := faults[random.IntN(len(faults))], faultLengths[random.IntN(len(faultLengths))]
			i := random.IntN(clustertest.Size)
			j := (i + 1 + random.IntN(clustertest.Size-1)) % clustertest.Size
			t.Logf("%s %s: %d, %d, %v", time.Now().Format("15:04:05.000"), f.name, i, j, length)
			f.run(s, i, j, length)
			counts[f.name]++
			time.Sleep(time.Duration(500+random.IntN(5000)) * time.Millisecond)
		}
		endRound()
		s.reload(random.IntN(clustertest.Size))
	}
	c.AwaitHealthy()
	stop()
	writers.Wait()
	s.topics.finish()
	kept.finish()
	checkStreams(t, c)
	t.Logf("seed %d, faults: %v", *scheduleSeed, counts)
	checkStoredRounds(t, c.Nodes[0].Target, stored)
	for _, node := range c.Nodes {
		node.AwaitMetric("signalbox_panics_total", 0)
	}
}

// storedRound is the operations on one key and one queue.
type storedRound struct {
	name       string
	key, queue storeHistory
}

func startStoredRound(ctx context.Context, writers *sync.WaitGroup, addrs []string, number int) *storedRound {
	r := &storedRound{name: fmt.Sprint("round", number)}
	anyNode := func(scheme, path string) func() string {
		return func() string { return scheme + "://" + addrs[rand.IntN(len(addrs))] + path }
	}
	for range 3 {
		writers.Go(func() { r.key.useKey(ctx, anyNode("http", "/icepeak/"+r.name), 300*time.Millisecond) })
	}
	for range 2 {
		writers.Go(func() { r.queue.useQueue(ctx, anyNode("ws", "/seed"), r.name, 300*time.Millisecond) })
	}
	return r
}

func checkStoredRounds(t *testing.T, g *gt.Target, rounds []*storedRound) {
	var puts, sends int64
	for _, r := range rounds {
		gt.Eventually(t, "the key is read", func() bool { return r.key.get("http://"+g.Addr+"/icepeak/"+r.name) != unanswered })
		r.queue.record(storeOp{kind: "read"}, func() string { return queueContents(g, r.name) })
		for kind, h := range map[string]*storeHistory{"key": &r.key, "queue": &r.queue} {
			if result := h.check(); result != porcupine.Ok {
				t.Errorf("the history of the %s of %s is %v: %v", kind, r.name, result, h.operations)
			}
		}
		puts, sends = puts+r.key.acknowledged.Load(), sends+r.queue.acknowledged.Load()
	}
	t.Logf("%d acknowledged PUTs and %d acknowledged sends in %d rounds", puts, sends, len(rounds))
	if puts == 0 || sends == 0 {
		t.Error("nothing was written")
	}
}
