package storage

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// useEverything has two nodes do all that makes them ask something of NATS.
func useEverything(t *testing.T, on ...gt.Option) (a, b *gt.Node) {
	a, b = gt.Start(t, on...), gt.Start(t, on...)
	expectTopicsCross(a.Target, b.Target)
	gt.Poller{Target: a.Target, ID: "p"}.Post(`{"type":"subscribe","topics":["room"]}`)

	large := noise(3 << 19) // more than one message holds
	for range 6 {
		put(t, a.Target, "large", large)
	}
	expect(t, get(b.Target, "large"), http.StatusOK, large)
	gt.Eventually(t, "the log is trimmed after a snapshot", func() bool {
		size := a.Metric(`signalbox_store_bytes{stream="document"}`)
		return size > 0 && size < 6<<20
	})

	s := a.Dial("/seed")
	for _, queue := range []string{"kept", "deleted"} {
		for nonce := range 30 { // so many that wait together make a batch
			s.Send(`{"type":"send","message":%s}`, message(queue, nonce, "x"))
		}
		for range 30 {
			s.Expect(accepted)
		}
	}
	subscriber := follow(b.Target, "deleted", strings.Split(strings.Repeat("x", 30), "")...)
	expect(t, deleteQueue(a.Target, "deleted"), http.StatusNoContent)
	expectEvent(subscriber, "deleted", "deleted")
	if summary, err := gateway.Backup(t.Context(), a.Config, io.Discard); err != nil || summary.Messages != 30 || !summary.Document {
		t.Fatalf("backup: %+v, %v", summary, err)
	}
	b = b.Restart()
	expect(t, get(b.Target, "large"), http.StatusOK, large)
	for _, g := range []*gt.Node{a, b} {
		awaitReadiness(t, g.Target, http.StatusOK, "")
		if strings.Contains(g.Logs(), "level=ERROR") {
			t.Fatalf("errors were logged:\n%s", g.Logs())
		}
	}
	return a, b
}

func expectTopicsCross(from, to *gt.Target) {
	topic := noise(8)
	subscriber := to.Subscribe(topic)
	from.Subscribe().Send(`{"type":"publish","topic":%q,"data":1}`, topic)
	subscriber.Expect(`{"type":"publish","topic":%q,"data":1,"clients":1}`, topic)
}

func TestTheManualsPermissionsSufficeAndAMissingOneIsReported(t *testing.T) {
	t.Parallel()
	file, err := os.ReadFile("../../../docs/deploy/nats-permissions.conf")
	must(t, err)
	permissions := "SIGNALBOX_PASSWORD: s3cret\n" + string(file)
	nats := startNATS(t, current, "", permissions)
	on := gt.OnNATS("nats://signalbox:s3cret@" + nats.addr)
	a, b := useEverything(t, on)

	nats.reload(strings.Replace(permissions, `subscribe: ["signalbox.>", `, "subscribe: [", 1))
	awaitReadiness(t, a.Target, http.StatusServiceUnavailable, "Permissions Violation for Subscription")
	contains(t, a.Logs(), "Permissions Violation")
	if a.Metric(`signalbox_nats_errors_total{reason="permission"}`) == 0 {
		t.Error("the refusal is not counted")
	}
	nats.reload(permissions)
	awaitReadiness(t, a.Target, http.StatusOK, "")
	awaitReadiness(t, b.Target, http.StatusOK, "")
	a.AwaitMetric("signalbox_cluster_nodes", 2)
	b.AwaitMetric("signalbox_cluster_nodes", 2)
	expectTopicsCross(a.Target, b.Target)

	nats.reload(strings.Replace(permissions, `"signalbox.>"`, `"signalbox.cluster.>"`, 1))
	expect(t, tryPut(a.Target, "a", "1"), http.StatusServiceUnavailable, "Permissions Violation for Publish")
	contains(t, trySend(a.Dial("/seed"), "q", 0, "x"), "Permissions Violation for Publish")
	contains(t, startError(t, on), "Permissions Violation for Publish")
}

func TestALoweredMaxPayloadCostsOneConnectionAndNoWrite(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, current, "", "")
	a, b := gt.Start(t, gt.OnNATS(nats.url())), gt.Start(t, gt.OnNATS(nats.url()))
	subscriber := follow(a.Target, "q")
	nats.reload("max_payload: 32KB")
	large := noise(200 << 10)
	put(t, a.Target, "large", large)
	expect(t, get(b.Target, "large"), http.StatusOK, large)
	a.AwaitMetric(`signalbox_nats_errors_total{reason="closed"}`, 1)
	contains(t, a.Logs(), "Maximum Payload Violation")

	// b still believes in the old limit. A queue's message cannot be cut into parts, so its sender is told.
	sender := b.Dial("/seed")
	contains(t, trySend(sender, "q", 0, large[:40<<10]), "maximum payload")
	send(t, sender, "q", 0, "small")
	expectMessage(subscriber, "q", 0, "small")
	awaitReadiness(t, a.Target, http.StatusOK, "")
}

func TestATinyMaxPayloadServesSmallWritesAndNamesWhyALargeOneFails(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, gt.OnNATS(startNATS(t, current, "limits { batch { max_msgs: 20 } }", "max_payload: 4KB").url()))
	value := noise(20 << 10)
	put(t, g.Target, "a", value)
	send(t, g.Dial("/seed"), "q", 0, "small")

	expect(t, tryPut(g.Target, "a", noise(200<<10)), http.StatusServiceUnavailable, "batch is too large")
	g.AwaitMetric(`signalbox_nats_errors_total{reason="limit"}`, 1)
	contains(t, g.Logs(), "batch is too large")
	expect(t, get(g.Target, "a"), http.StatusOK, value)
}

func TestNodesAgreeAfterNATSHasLostItsLastWrites(t *testing.T) {
	t.Parallel()
	for name, overwritten := range map[string]bool{"the log is shorter": false, "another write has taken the place": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nats := startNATS(t, current, "", "")
			link := relay.New(t, nats.addr)
			old := gt.Start(t, gt.OnNATS("nats://"+link.Addr))
			put(t, old.Target, "a", "kept")
			nats.kill()
			earlier := t.TempDir()
			must(t, os.CopyFS(earlier, os.DirFS(nats.storeDir())))
			nats.start()
			awaitReadiness(t, old.Target, http.StatusOK, "")
			put(t, old.Target, "a", "lost")
			socket := old.Dial("/icepeak/a")
			socket.Expect(`"lost"`)

			link.Cut()
			nats.kill()
			must(t, os.RemoveAll(nats.storeDir()))
			must(t, os.CopyFS(nats.storeDir(), os.DirFS(earlier)))
			nats.start()
			fresh := gt.Start(t, gt.OnNATS(nats.url()))
			if overwritten {
				put(t, fresh.Target, "b", "new")
			}
			link.Heal()
			gt.Eventually(t, "the old node serves reads", func() bool {
				r := get(old.Target, "a")
				if r.Body == `"lost"` {
					t.Fatal("a node serves the lost value")
				}
				return r.Status == http.StatusOK
			})
			socket.Expect(`"kept"`)
			put(t, old.Target, "c", "after")
			gt.EqualJSON(t, get(old.Target, "").Body, get(fresh.Target, "").Body)
			contains(t, old.Logs(), "NATS has lost writes")
			old.AwaitMetric(`signalbox_store_losses_total{stream="document"}`, 1)
			awaitReadiness(t, old.Target, http.StatusOK, "")
		})
	}
}

func TestANodeWhoseNATSComesBackEmptyIsNotReadyAndKeepsItsID(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, current, "", "")
	signalOnly := func(c *gateway.Config) { c.Protocols = []string{"signal"} }
	old := gt.Start(t, gt.OnNATS(nats.url()), signalOnly)
	nats.kill()
	must(t, os.RemoveAll(nats.storeDir()))
	nats.start()
	awaitReadiness(t, old.Target, http.StatusServiceUnavailable, "no longer has stream signalbox_meta")

	fresh := gt.Start(t, gt.OnNATS(nats.url()), signalOnly)
	contains(t, fresh.Logs(), "the id of a running node")
	awaitReadiness(t, old.Target, http.StatusServiceUnavailable, "has been replaced")
	old.AwaitMetric("signalbox_cluster_nodes", 2)
	expectTopicsCross(old.Target, fresh.Target)
	awaitReadiness(t, fresh.Target, http.StatusOK, "")
	awaitReadiness(t, old.Restart().Target, http.StatusOK, "")
}

func TestTheOldestSupportedNATSWorks(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, oldest, "", "")
	if version := operator(t, nats.url()).Conn().ConnectedServerVersion(); version != store.OldestNATS {
		t.Fatalf("the test runs %s, and the store claims %s", version, store.OldestNATS)
	}
	useEverything(t, gt.OnNATS(nats.url()))
}

func TestAnOldNATSIsRefusedAndCanBeUpgraded(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, unsupported, "", "")
	contains(t, startError(t, gt.OnNATS(nats.url())), "needs NATS "+store.OldestNATS, "2.9.")
	js := operator(t, nats.url())
	if account, err := js.AccountInfo(t.Context()); err != nil || account.Streams != 0 {
		t.Fatalf("the refused start left %+v, %v", account, err)
	}
	// A gateway leaves this behind if it reaches such a server through a newer one.
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "signalbox_meta", Subjects: []string{"signalbox.meta.>"}, MaxMsgsPerSubject: 1, AllowDirect: true,
	})
	must(t, err)
	js.Conn().Close()
	nats.kill()
	nats.version = current
	nats.start()
	put(t, gt.Start(t, gt.OnNATS(nats.url())).Target, "a", "1")
}

func TestTheStoreCanBeInAnotherDomain(t *testing.T) {
	t.Parallel()
	leafAddr := natstest.FreeAddrs(t, 1)[0]
	hub := startNATS(t, current, "domain: hub", fmt.Sprintf("server_name: hub\nleafnodes { listen: %q }", leafAddr))
	leaf := startNATS(t, current, "domain: leaf", fmt.Sprintf("server_name: leaf\nleafnodes { remotes: [{url: %q}] }", "nats://"+leafAddr))
	leaf.awaitLog("JetStream using domains", 1)
	useEverything(t, gt.OnNATS(leaf.url()), func(c *gateway.Config) { c.NATS.Domain = "hub" })
	stream(t, operator(t, hub.url()), "document")
	if account, err := operator(t, leaf.url()).AccountInfo(t.Context()); err != nil || account.Streams != 0 {
		t.Errorf("the leaf has %+v, %v", account, err)
	}
}
