package redis_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// distant is a way to Redis on which what a client sends is delayed.
type distant struct {
	addr  string
	trips atomic.Int64 // the delays so far
	gate  sync.Mutex   // nothing passes while a test holds it
}

func (s *server) at(delay time.Duration) *distant {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.t.Fatal(err)
	}
	d := &distant{addr: listener.Addr().String()}
	var running sync.WaitGroup
	s.t.Cleanup(func() { _ = listener.Close(); running.Wait() })
	running.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := net.Dial("tcp", "127.0.0.1:"+s.port)
			if err != nil {
				_ = client.Close()
				continue
			}
			running.Go(func() { _, _ = io.Copy(client, server); _ = client.Close() })
			running.Go(func() {
				defer server.Close()
				buffer := make([]byte, 1<<20)
				for n, err := client.Read(buffer); err == nil; n, err = client.Read(buffer) {
					d.trips.Add(1)
					time.Sleep(delay)
					d.gate.Lock()
					_, _ = server.Write(buffer[:n])
					d.gate.Unlock()
				}
			})
		}
	})
	return d
}

func attachAt(t *testing.T, url string) (*gt.Node, *redis.Engine) {
	t.Helper()
	g := gt.Start(t, func(c *gateway.Config) { c.Protocols = []string{"signal", "peers", "events"} })
	engine, err := redis.New(g.Gateway, url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(engine.Close)
	g.Attach(engine)
	return g, engine
}

// expectHeard checks that a subscription has reached Redis by the time that it is confirmed.
func expectHeard(t *testing.T, s *server, g *gt.Node, topic string) {
	t.Helper()
	socket := g.Subscribe(topic)
	if receivers := s.cli("PUBLISH", topic, "hello"); receivers != "1" {
		t.Fatalf("Redis has %s subscribers", receivers)
	}
	socket.Expect(`{"type":"publish","topic":%q,"data":"hello","clients":1}`, topic)
}

func TestASubscribeIsConfirmedOnlyOnceRedisHasIt(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g, _ := attachAt(t, "redis://:"+password+"@"+s.at(100*time.Millisecond).addr)
	for i := range 3 {
		expectHeard(t, s, g, fmt.Sprint("room", i))
	}
	peer := g.Dial("/peers")
	peer.Send(`{"type":2,"topic":"peers"}`)
	peer.Read()
	g.Stream("/events?topic=events")
	if got := s.cli("PUBSUB", "NUMSUB", "events", "peers"); got != "events 1 peers 1" {
		t.Errorf("Redis has %s", got)
	}
}

func TestSubscriptionsShareRoundTripsAlsoAfterARestart(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	way := s.at(10 * time.Millisecond)
	g, _ := attachAt(t, "redis://:"+password+"@"+way.addr)
	const count = 2000
	way.gate.Lock() // so that the subscriptions wait together, however slowly they are made
	for i := range count {
		if err := g.Gateway.Subscribe(fmt.Sprint("room", i), func(gateway.Message) {}); err != nil {
			t.Error(err)
		}
	}
	way.gate.Unlock()
	for range 2 {
		gt.Eventually(t, "Redis has every channel", func() bool { return len(strings.Fields(s.cli("PUBSUB", "CHANNELS"))) == count })
		if trips := way.trips.Swap(0); trips > count/10 {
			t.Errorf("%d subscriptions took %d round trips", count, trips)
		}
		s.kill()
		s.start()
	}
}

func TestAUserNeedsOnlyPubSubAndARefusalIsReported(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	s.await("OK", "ACL", "SETUSER", "narrow", "on", ">pw", "resetchannels", "&room*", "+@pubsub")
	s.await("OK", "ACL", "SETUSER", "reader", "on", ">pw", "+@read")
	g, engine := attachAt(t, "redis://narrow:pw@127.0.0.1:"+s.port)
	expectHeard(t, s, g, "room1")
	forbidden := g.Subscribe("forbidden")
	if err := engine.Err(); err == nil || !strings.Contains(g.Logs(), "NOPERM") || g.Metric("signalbox_engine_errors_total") == 0 {
		t.Errorf("a refused channel left the error %v and the log %s", err, g.Logs())
	}
	_ = forbidden.Conn.CloseNow()
	expectHeard(t, s, g, "room2")
	if _, err := redis.New(g.Gateway, "redis://reader:pw@127.0.0.1:"+s.port); err == nil || !strings.Contains(err.Error(), "NOPERM") {
		t.Errorf("a user without pub/sub: %v", err)
	}
}

func TestAnOutageIsLoggedAndCountedAndHoldsUpNoClient(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g, _ := attachAt(t, s.url("redis"))
	s.kill()
	g.AwaitMetric("signalbox_engines_down", 1)
	g.AwaitMetric("signalbox_engine_errors_total", 1)
	socket := g.Subscribe("room")
	s.start()
	g.AwaitMetric("signalbox_engines_down", 0)
	s.cli("PUBLISH", "room", "hello")
	socket.Expect(published, "hello")
	gt.Eventually(t, "the outage's start and end are logged", func() bool {
		return strings.Contains(g.Logs(), "an engine is down") && strings.Contains(g.Logs(), "an engine is back")
	})
}

func startSentinel(t *testing.T) (master, replica, sentinel *server, url string) {
	master, replica = startRedis(t, nil), startRedis(t, nil)
	master.await("OK", "CONFIG", "SET", "repl-diskless-sync-delay", "0")
	replica.await("OK", "CONFIG", "SET", "masterauth", password)
	replica.await("OK", "REPLICAOF", "127.0.0.1", master.port)
	gt.Eventually(t, "the replica has its copy", func() bool { return strings.Contains(replica.cli("ROLE"), "connected") })

	addrs := natstest.FreeAddrs(t, 2) // nothing listens on the first
	sentinel, config := &server{t: t}, filepath.Join(t.TempDir(), "sentinel.conf")
	_, sentinel.port, _ = net.SplitHostPort(addrs[1])
	text := fmt.Sprintf("bind 127.0.0.1\nport %s\nrequirepass %s\nsentinel monitor main 127.0.0.1 %s 1\nsentinel auth-pass main %[2]s\n"+
		"sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 3000\n", sentinel.port, password, master.port)
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	sentinel.cmd = exec.Command(gt.Tool(t, "redis-server"), config, "--sentinel")
	if err := sentinel.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sentinel.kill)
	gt.Eventually(t, "the Sentinel knows the replica", func() bool {
		return strings.Contains(sentinel.cli("SENTINEL", "REPLICAS", "main"), "master-link-status ok")
	})
	return master, replica, sentinel, fmt.Sprintf("redis+sentinel://:%s@%s/main?sentinel_password=%[1]s", password, strings.Join(addrs, ","))
}

func TestTheEngineFollowsTheMasterThatSentinelsName(t *testing.T) {
	t.Parallel()
	master, replica, _, url := startSentinel(t)
	g, _ := attachAt(t, url)
	expectHeard(t, master, g, "before")
	socket := g.Subscribe("room")
	master.kill()
	replica.await("room 1", "PUBSUB", "NUMSUB", "room")
	replica.cli("PUBLISH", "room", "hello")
	socket.Expect(published, "hello")
}

func TestAURLIsCheckedWithoutConnecting(t *testing.T) {
	for url, cause := range map[string]string{
		"redis://host": "",
		"rediss+sentinel://u:mistaken@a,b:1/main/2":  "",
		"redis://a:26379?addr=b:26379&master_set=m":  "",
		"redis+sentinel://a/m?sentinel_password=p@w": "",
		"redis+sentinel://:mistaken@a,b":             "no master",
		"redis+sentinel://:mistaken@a:port/main":     "not a URL",
	} {
		if err := redis.CheckURL(url); (err == nil) != (cause == "") || !strings.Contains(fmt.Sprint(err), cause) || strings.Contains(fmt.Sprint(err), "mistaken") {
			t.Errorf("%s gave %v", url, err)
		}
	}
}
