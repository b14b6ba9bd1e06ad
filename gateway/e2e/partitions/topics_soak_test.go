//go:build soak

package partitions

import (
	"fmt"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestALongPartitionClosesOnlyThoseWhoMissedSomething(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	busy, quiet := c.Nodes[0].Subscribe("busy"), c.Nodes[0].Subscribe("quiet")
	publishNumbers(t, c.Nodes[1], "quiet", 1, 1)
	expectNumbers(t, quiet, 1, 1)
	stop := publishSteadily(t, c.Nodes[1], "busy")

	c.NATS.Route(0, 1).Cut()
	c.Nodes[0].AwaitMetric("signalbox_cluster_nodes", 2)
	c.Nodes[1].AwaitMetric("signalbox_cluster_nodes", 2)
	c.Heal()
	c.AwaitHealthy()
	if numbersOrNotice(t, busy, 1, stop()) {
		t.Error("the link was given up, and yet everything arrived")
	}
	c.Nodes[0].Subscribe("sync")
	publishNumbers(t, c.Nodes[1], "quiet", 2, 2)
	expectNumbers(t, quiet, 2, 2)
}

func TestStoppingOrKillingABusyNodeClosesNobodyElse(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly})
	subscriber := c.Nodes[0].Subscribe("t")
	c.Nodes[2].Subscribe("busy")
	stop := publishSteadily(t, c.Nodes[2], "t")
	for _, end := range []func(*gt.Process){func(p *gt.Process) { p.Terminate() }, (*gt.Process).Kill} {
		stopBusy := publishSteadily(t, c.Nodes[1], "busy")
		time.Sleep(time.Second) // several heartbeats announce its publications
		end(c.Nodes[1])
		stopBusy()
		c.Restart(1)
		c.AwaitHealthy()
		c.Nodes[1].Subscribe("sync")
	}
	time.Sleep(2 * time.Second) // the nodes tell each other of the death
	expectNumbers(t, subscriber, 1, stop())
}

// No node that heard the publisher is left when the partition heals.
func TestASubscriberBehindAPartitionIsToldEvenWithNoWitness(t *testing.T) {
	for name, end := range map[string]func(*gt.Process){"stopped": func(p *gt.Process) { p.Terminate() }, "killed": (*gt.Process).Kill} {
		t.Run(name, func(t *testing.T) {
			c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
			c.Nodes[2].Terminate()
			subscriber := c.Nodes[0].Subscribe("t")
			c.NATS.Routes(0).Cut()
			gt.Eventually(t, "the majority has a leader", func() bool {
				return gt.Poller{Target: c.Nodes[1].Target, ID: "p"}.TryPost(`{"type":"subscribe","topics":["x"]}`).Status == 200
			})
			publishNumbers(t, c.Nodes[1], "t", 1, 3)
			end(c.Nodes[1])
			if name == "killed" {
				c.Restart(1)
			}
			c.Heal()
			subscriber.ExpectClose(1012)
		})
	}
}

func TestAPausedNATSServerBringsNothingBackWhenItResumes(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly})
	idle, leaver := c.Nodes[0].Subscribe("idle"), c.Nodes[0].Subscribe("counted")
	subscriber, counter := c.Nodes[1].Subscribe("t"), c.Nodes[1].Subscribe("counted")
	stop := publishSteadily(t, c.Nodes[0], "t")

	c.NATS.Pause(0)
	joiner := c.Nodes[0].Subscribe("counted") // announced to the paused server only
	gt.Eventually(t, "the gateway has moved", func() bool { return c.Link(0, 1).Connections()+c.Link(0, 2).Connections() >= 2 })
	c.AwaitHealthy()
	_ = leaver.Conn.CloseNow()
	_ = joiner.Conn.CloseNow()
	c.Nodes[0].AwaitMetric("signalbox_subscriptions", 1)
	// The topic is busy, so a publication confirms this subscribe: it can come before a pong.
	later := c.Nodes[1].Subscribe()
	later.Send(`{"type":"subscribe","topics":["t"]}`)
	first := gt.Decode[struct{ Data int }](later).Data
	c.NATS.Resume(0)
	time.Sleep(12 * time.Second) // the server flushes what it held, and twice the time passes in which a node is found dead

	last := stop()
	t.Logf("nothing was lost: %v", numbersOrNotice(t, subscriber, 1, last))
	expectNumbers(t, later, first+1, last)
	later.Ping()
	idle.Ping()
	counter.Send(`{"type":"publish","topic":"counted"}`)
	counter.Expect(`{"type":"publish","topic":"counted","clients":1}`)
	c.AwaitHealthy()
}

func TestALameDuckRestartOfEveryServerLosesNothingAndClosesNobody(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly})
	var sockets [clustertest.Size]*gt.Socket
	var pollers [clustertest.Size]gt.Poller
	var stops [clustertest.Size]func() int
	for i, node := range c.Nodes {
		topic := fmt.Sprint((i + 1) % clustertest.Size)
		sockets[i], pollers[i] = node.Subscribe(topic), gt.Poller{Target: node.Target, ID: topic}
		pollers[i].Post(`{"type":"subscribe","topics":[%q]}`, topic)
	}
	for i, node := range c.Nodes {
		stops[i] = publishSteadily(t, node, fmt.Sprint(i))
	}
	for i := range clustertest.Size {
		c.NATS.LameDuck(i)
		c.NATS.Restart(i)
		c.NATS.Leader("signalbox_subscribers")
		c.AwaitHealthy()
	}
	for i := range c.Nodes {
		last := stops[(i+1)%clustertest.Size]()
		expectNumbers(t, sockets[i], 1, last)
		expectPolled(t, pollers[i], 1, last)
	}
}

func TestTwoNodesNeverKeepOneMailbox(t *testing.T) {
	for name, partition := range map[string]func(*clustertest.Cluster){
		"one route": func(c *clustertest.Cluster) {
			c.NATS.Route(0, 1).Cut()
			time.Sleep(8 * time.Second)
		},
		"one node": func(c *clustertest.Cluster) {
			c.Border(0).BlackHole()
			gt.Eventually(t, "the others have adopted its mailboxes", func() bool { return countMailboxes(c) == 16 })
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
			const subscribers = 12
			poller := func(id, node int) gt.Poller {
				return gt.Poller{Target: c.Nodes[node%clustertest.Size].Target, ID: fmt.Sprint(id)}
			}
			for id := range subscribers {
				poller(id, id).Post(`{"type":"subscribe","topics":["t"]}`)
			}
			partition(c)
			c.Heal()
			c.AwaitHealthy()
			gt.Eventually(t, "each mailbox is on one node", func() bool { return countMailboxes(c) == subscribers })

			for id := range subscribers {
				// Only a mailbox that was adopted can have lost anything.
				if events := poller(id, 2).Poll(""); len(events) > 0 && (name == "one route" || id%clustertest.Size != 0) {
					t.Errorf("subscriber %d got %v", id, events)
				}
			}
			for n := 1; n <= 2*clustertest.Size; n++ {
				publishNumbers(t, c.Nodes[2], "t", n, n)
				for id := range subscribers {
					expectPolled(t, poller(id, n), n, n)
				}
			}
		})
	}
}

// The owner is paused, so it does not notice the partition, and its NATS server still takes itself for the leader.
func TestAFormerOwnerServesNothingOnADeposedLeadersWord(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	old := c.NATS.Leader("signalbox_subscribers")
	former, adopter := c.Nodes[old], c.Nodes[(old+1)%clustertest.Size]
	p := gt.Poller{Target: former.Target, ID: "p"}
	p.Post(`{"type":"subscribe","topics":["t"]}`)
	publishNumbers(t, adopter, "t", 1, 1)
	adopter.Subscribe("sync")

	former.Pause()
	c.NATS.Routes(old).BlackHole()
	moved := gt.Poller{Target: adopter.Target, ID: p.ID}
	gt.Eventually(t, "the mailbox is adopted", func() bool { return moved.TryPost(`{"type":"ping"}`).Status == 200 })
	moved.Poll("") // the loss notice
	// Many polls, because NATS sends some of their reads to the server that is cut off.
	for n := 2; n <= 30; n++ {
		publishNumbers(t, adopter, "t", n, n)
		expectPolled(t, moved, n, n)
	}

	former.Resume()
	for _, event := range gt.Events(former.Do("GET", p.Path(), "").Body) {
		if event.Name != "error" {
			t.Errorf("after the adopter's messages the former owner gave %v", event)
		}
	}
}
