package cluster_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	natsserver "github.com/nats-io/nats-server/v2/server"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func topicsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal", "polling", "events"} }

func quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}

func TestTopicsAcrossNodes(t *testing.T) {
	t.Parallel()
	c := gt.StartCluster(t, topicsOnly)
	sender, listening, outside := c.Nodes[0].Dial("/signal"), c.Nodes[1].Target, c.Nodes[2].Target

	t.Run("names never leak into each other", func(*testing.T) {
		topics := []string{"a", "a.b", "a.*", "*", ">", "a b", "", ".", "😀", "a\r\nPUB b 1", strings.Repeat("😀", 254) + "x", strings.Repeat("😀", 255)}
		var sockets []*gt.Socket
		for _, topic := range topics {
			sockets = append(sockets, listening.Subscribe(topic, "end"))
		}
		for i, topic := range topics {
			sender.Send(`{"type":"publish","topic":%s,"data":%d}`, quote(topic), i)
		}
		sender.Send(`{"type":"publish","topic":"end"}`)
		for i, s := range sockets {
			s.Expect(`{"type":"publish","topic":%s,"data":%d,"clients":1}`, quote(topics[i]), i)
			s.Expect(`{"type":"publish","topic":"end","clients":%d}`, len(topics))
		}
		// A node gets a publication once however many want it there, and not at all if none does.
		listening.AwaitMetric("signalbox_publications_total", float64(len(topics)+1))
		outside.Subscribe("other")
		outside.AwaitMetric("signalbox_publications_total", 0)
	})

	t.Run("an answered subscribe gets the next publication", func(*testing.T) {
		peer, socket := listening.Dial("/peers"), outside.Dial("/signal")
		for i := range 200 {
			peer.Send(`{"type":2,"topic":"p%d"}`, i)
			peer.Read()
			sender.Send(`{"type":"publish","topic":"p%d"}`, i)
			peer.Read()
			socket.Send(`{"type":"subscribe","topics":["s%d"]}`, i)
			socket.Ping()
			sender.Send(`{"type":"publish","topic":"s%d"}`, i)
			socket.Expect(`{"type":"publish","topic":"s%d","clients":1}`, i)
		}
	})
}

func TestDeploymentsOnOneNATSStayApart(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	start := func(prefix string) *gt.Node {
		return gt.Start(t, gt.OnNATS(nats.URL()), func(c *gateway.Config) { c.NATS.Prefix = prefix })
	}
	blue, green := start("blue"), start("green")
	tail := gt.OpenStream(t, "http://"+blue.Admins[0]+"/api/events?pattern=*")
	lateBlue := start("blue") // which has to learn of the pattern

	green.Admin("POST", "/api/publish", `{"topic":"t","data":"green"}`)
	green.Do("PUT", "/icepeak/k", "1")
	lateBlue.Admin("POST", "/api/publish", `{"topic":"t","data":"blue"}`)
	tail.Expect(`{"topic":"t","data":"blue"}`)
	if r := blue.Do("GET", "/icepeak/k", ""); r.Status != 404 {
		t.Fatalf("got %+v", r)
	}
	green.AwaitMetric("signalbox_cluster_nodes", 1)
}

func TestNATSWithAPasswordAndTLS(t *testing.T) {
	cert := gt.Certificate(t)
	config, err := natsserver.GenTLSConfig(&natsserver.TLSConfigOpts{CertFile: cert.CertFile, KeyFile: cert.KeyFile, CaFile: cert.CertFile, Verify: true})
	if err != nil {
		t.Fatal(err)
	}
	server, err := natsserver.NewServer(&natsserver.Options{
		Host: "127.0.0.1", Port: -1, JetStream: true, StoreDir: t.TempDir(), NoSigs: true,
		Username: "gateway", Password: "s3cret", TLSConfig: config, TLSVerify: true, TLSTimeout: gt.Patience.Seconds(),
	})
	if err != nil {
		t.Fatal(err)
	}
	server.Start()
	t.Cleanup(func() { server.Shutdown(); server.WaitForShutdown() })
	server.ReadyForConnections(gt.Patience)
	with := func(password string) gt.Option {
		return func(c *gateway.Config) {
			c.NATS = gateway.NATSConfig{URL: fmt.Sprintf("tls://gateway:%s@%s", password, server.Addr()), CA: cert.CertFile, Cert: cert.CertFile, Key: cert.KeyFile}
		}
	}

	a, b := gt.Start(t, topicsOnly, with("s3cret")), gt.Start(t, topicsOnly, with("s3cret"))
	socket := a.Subscribe("t")
	b.Admin("POST", "/api/publish", `{"topic":"t","data":1}`)
	socket.Expect(`{"type":"publish","topic":"t","data":1,"clients":1}`)

	err = gt.New(t, with("mistaken")).Run(t.Context())
	if err == nil || !strings.Contains(err.Error(), "Authorization") || strings.Contains(err.Error()+a.Logs(), "s3cret") {
		t.Fatalf("a wrong password gave %v", err)
	}
}

func TestANodeThatSubscribedBeforeItRanKnowsTheMembers(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	_, first := enter(gt.Start(t, topicsOnly, gt.OnNATS(nats.URL())).Target, "t")
	late := gt.New(t, topicsOnly, gt.OnNATS(nats.URL()))
	if err := late.Gateway.Subscribe("t", func(gateway.Message) {}); err != nil {
		t.Fatal(err)
	}
	late.Serve()
	if _, second := enter(late.Target, "t"); len(second.Peers) != 1 || second.Peers[0] != first.ID {
		t.Fatalf("the peers are %v, want %d", second.Peers, first.ID)
	}
}

func TestJoinsThatOutrunNATSAreRefused(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	g := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()), func(c *gateway.Config) { c.Limits.QueueBytes = 16 << 10 })
	gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	flooder, topics := g.Dial("/signal"), make([]string, 5000)
	for i := range topics {
		topics[i] = fmt.Sprintf("%08d", i)
	}
	list, _ := json.Marshal(topics)
	gt.Eventually(t, "a subscribe is refused", func() bool {
		flooder.Send(`{"type":"subscribe","topics":%s}`, list)
		flooder.Send(`{"type":"unsubscribe","topics":%s}`, list)
		flooder.Send(`{"type":"ping"}`)
		return strings.Contains(flooder.Read(), "--max-queue-bytes")
	})
	flooder.Expect(`{"type":"pong"}`)
	g.AwaitMetric("signalbox_subscriptions", 0)
}
