package storage

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const piece = 100 << 10

// fillUntilRefused calls write with 0, 1 and so on until the store has been full for longer than a snapshot takes,
// and returns how many writes it took. write returns the text of its refusal.
func fillUntilRefused(t *testing.T, write func(i int) string) (count int) {
	t.Helper()
	for refusals := 0; refusals < 15; {
		if refusal := write(count); refusal == "" {
			count, refusals = count+1, 0
		} else {
			contains(t, refusal, "the store is full")
			refusals++
			time.Sleep(100 * time.Millisecond)
		}
		if count > 1000 {
			t.Fatal("the store does not fill up")
		}
	}
	if count < 5 {
		t.Fatalf("the store took only %d writes", count)
	}
	return count
}

// checkFullStore fills a store with the document and then with a queue. Each time the store must start, read and shrink.
// squeeze, if set, takes whatever room is left.
func checkFullStore(t *testing.T, g *gt.Node, squeeze, release func()) {
	value := noise(piece)
	count := fillUntilRefused(t, func(i int) string { return tryPut(g.Target, fmt.Sprint("k/", i), noise(piece)).Body })
	g.AwaitMetric("signalbox_store_full", 1)
	squeeze()
	g = g.Restart()
	expect(t, get(g.Target, fmt.Sprint("k/", count-1)), http.StatusOK)
	for i := 1; i < count; i++ {
		expect(t, g.Do(http.MethodDelete, fmt.Sprint("/icepeak/k/", i), ""), http.StatusAccepted)
	}
	release()
	gt.Eventually(t, "the document has room again", func() bool { return tryPut(g.Target, "new", value).Status == http.StatusAccepted })

	s := g.Dial("/seed")
	send(t, s, "kept", 0, "x")
	fillUntilRefused(t, func(i int) string { return strings.TrimPrefix(trySend(s, "large", i, value[:piece/4]), accepted) })
	squeeze()
	g = g.Restart()
	follow(g.Target, "kept", "x")
	expect(t, deleteQueue(g.Target, "large"), http.StatusNoContent)
	release()
	s = g.Dial("/seed")
	gt.Eventually(t, "the queues have room again", func() bool { return trySend(s, "large", 0, value[:piece/4]) == accepted })
	expect(t, get(g.Target, "k/0"), http.StatusOK)
}

func nothing() {}

func TestAStoreAtMaxFileStoreStartsReadsAndShrinks(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, gt.OnNATS(startNATS(t, current, "max_file_store: 4MB", "").url()))
	checkFullStore(t, g, nothing, nothing)
	contains(t, g.Logs(), "NATS reports an error", "reason=limit")
}

func TestRoomThatWasDeletedServesTheNextWrite(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, gt.OnNATS(startNATS(t, current, "max_file_store: 4MB", "").url()))
	count := fillUntilRefused(t, func(i int) string { return tryPut(g.Target, fmt.Sprint("old/", i), noise(piece)).Body })
	expect(t, g.Do(http.MethodDelete, "/icepeak/old", ""), http.StatusAccepted)
	for i := range count - 1 {
		put(t, g.Target, fmt.Sprint("new/", i), noise(piece))
	}
}

func TestAStoreThatHistoryHasFilledGetsBackWhatIsCleared(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, gt.OnNATS(startNATS(t, current, "max_file_store: 16MB", "").url()),
		func(c *gateway.Config) { c.History.Topics = []string{"*"} })
	publish := func(topic string) (refusal string) {
		r := g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":%q,"data":%q}`, topic, noise(piece/2)))
		if r.Status < http.StatusMultipleChoices {
			return ""
		}
		return r.Body
	}
	count := fillUntilRefused(t, func(i int) string { return publish([]string{"cleared", "kept", "kept", "kept"}[i%4]) })
	expect(t, g.Admin(http.MethodDelete, "/api/history/cleared", ""), http.StatusOK)
	for range count / 8 {
		gt.Eventually(t, "the history has room again", func() bool { return publish("new") == "" })
	}
	expect(t, g.Admin(http.MethodGet, "/api/history/kept?limit=1", ""), http.StatusOK, `"publications":[{"offset":1,`)
}

// smallCluster starts three servers of 4 MB each, and returns a gateway's option to use them.
func smallCluster(t *testing.T) gt.Option {
	routes := natstest.FreeAddrs(t, 3)
	var servers []*server
	for i, route := range routes {
		servers = append(servers, startNATS(t, current, "max_file_store: 4MB", fmt.Sprintf(
			`server_name: n%d, cluster { name: c, listen: %q, routes: ["nats://%s"] }`, i, route, strings.Join(routes, `", "nats://`))))
	}
	js := operator(t, servers[0].url())
	gt.Eventually(t, "a stream can be placed on every server", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "other", Replicas: 3})
		return err == nil
	})
	t.Cleanup(func() {
		for _, s := range servers {
			if s.logged("resource limits exceeded") > 0 {
				t.Error("a server has reached its limit")
			}
		}
	})
	return gt.OnNATS(servers[0].url())
}

func TestAClusterStopsShortOfMaxFileStoreAndStartsReadsAndShrinks(t *testing.T) {
	t.Parallel()
	checkFullStore(t, gt.Start(t, smallCluster(t)), nothing, nothing)
}

// The servers report their free room only every ten seconds.
func TestANodeThatStartsJustAfterLargeWritesStopsShortOfMaxFileStore(t *testing.T) {
	t.Parallel()
	cluster := smallCluster(t)
	first := gt.Start(t, cluster).Dial("/seed")
	for nonce := range 40 {
		send(t, first, "first", nonce, noise(piece/2))
	}
	second := gt.Start(t, cluster).Dial("/seed")
	fillUntilRefused(t, func(i int) string { return strings.TrimPrefix(trySend(second, "second", i, noise(piece/2)), accepted) })
}

func TestAClusterAtItsAccountLimitStartsReadsAndShrinks(t *testing.T) {
	t.Parallel()
	cluster := natstest.Relayed(t, `
		accounts { SIGNALBOX { jetstream { max_file: 12MB }, users: [{user: signalbox}] } }
		no_auth_user: signalbox`)
	checkFullStore(t, gt.Start(t, gt.OnNATS(cluster.URL())), nothing, nothing)
}
