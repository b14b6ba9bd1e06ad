package storage

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

type listed struct{ Length, Bytes int }

// listQueues pages through all queues.
func listQueues(t *testing.T, g *gt.Target, pageSize int) map[string]listed {
	t.Helper()
	all := map[string]listed{}
	for after := ""; ; {
		var page struct {
			Queues []struct {
				listed
				ID string
			}
			Next string
		}
		r := g.Admin(http.MethodGet, fmt.Sprintf("/api/queues?limit=%d&after=%s", pageSize, after), "")
		expect(t, r, http.StatusOK)
		must(t, json.Unmarshal([]byte(r.Body), &page))
		for _, q := range page.Queues {
			if _, twice := all[q.ID]; twice || len(page.Queues) > pageSize {
				t.Fatalf("a page of %d has %q again, or is too long", len(page.Queues), q.ID)
			}
			all[q.ID] = q.listed
		}
		after = page.Next
		if after == "" {
			return all
		}
	}
}

func deleteQueue(g *gt.Target, queue string) gt.Response {
	return g.Admin(http.MethodDelete, "/api/queues/"+url.PathEscape(queue), "")
}

func TestQueuesAreListedAndDeleted(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, func(c *gateway.Config) { c.Seed.MaxQueues = 5 })
	s, want := g.Dial("/seed"), map[string]listed{}
	for i, queue := range []string{"a/b?c", "+ %", "*", "..", "é"} {
		for nonce := range i + 1 {
			send(t, s, queue, nonce, "x")
			want[queue] = listed{nonce + 1, want[queue].Bytes + len(message(queue, nonce, "x"))}
		}
	}
	contains(t, trySend(s, "sixth", 0, "x"), "--max-queues")
	for queue := range maps.Clone(want) {
		if got := listQueues(t, g.Target, 2); !maps.Equal(got, want) {
			t.Fatalf("listed %v, want %v", got, want)
		}
		expect(t, deleteQueue(g.Target, queue), http.StatusNoContent)
		expect(t, deleteQueue(g.Target, queue), http.StatusNotFound)
		delete(want, queue)
	}
	contains(t, trySend(s, "*", 3, "x"), "next nonce is 0")
	for _, queue := range []string{"*", "2", "3", "4", "5"} {
		send(t, s, queue, 0, "again")
	}
	g.AwaitMetric("signalbox_store_queues", 5)
	for _, query := range []string{"limit=0", "limit=1001", "limit=x", "after=*"} {
		expect(t, g.Admin(http.MethodGet, "/api/queues?"+query, ""), http.StatusBadRequest)
	}
	expect(t, g.Do(http.MethodDelete, "/api/queues/2", ""), http.StatusForbidden) // the public listener needs an admin token

	g = g.Restart()
	follow(g.Target, "*", "again")
	if strings.Contains(g.Logs(), "level=ERROR") {
		t.Errorf("deletions were taken for damage:\n%s", g.Logs())
	}
}

func TestSubscribersOnEveryNodeAreToldOfADeletion(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, current, "", "")
	a, b := gt.Start(t, gt.OnNATS(nats.url())), gt.Start(t, gt.OnNATS(nats.url()))
	sender := a.Dial("/seed")
	for _, queue := range []string{"deleted", "purged", "kept"} {
		send(t, sender, queue, 0, "old")
	}
	subscriber := follow(b.Target, "deleted", "old")
	subscriber.Send(`{"type":"subscribe","queueId":"kept","nonce":1}`)
	subscriber.Expect(accepted)
	expectEvent(subscriber, "wait", "kept")

	expect(t, deleteQueue(a.Target, "deleted"), http.StatusNoContent)
	expectEvent(subscriber, "deleted", "deleted")
	send(t, sender, "deleted", 0, "new")
	send(t, sender, "kept", 1, "new")
	expectMessage(subscriber, "kept", 1, "new")
	follow(b.Target, "deleted", "new")
	if lost := b.Metric(`signalbox_store_losses_total{stream="queues"}`); lost != 0 {
		t.Errorf("a deletion counts as %v losses", lost)
	}

	// An operator purges a queue in NATS itself.
	subscriber = follow(b.Target, "purged", "old")
	queues := stream(t, operator(t, nats.url()), "queues")
	must(t, queues.Purge(t.Context(), jetstream.WithPurgeSubject("signalbox.queues."+log.Token("purged"))))
	expectEvent(subscriber, "deleted", "purged")
	a.AwaitMetric(`signalbox_store_losses_total{stream="queues"}`, 1)
	contains(t, a.Logs(), "purged in NATS")
	send(t, sender, "kept", 2, "newer")
	send(t, sender, "purged", 0, "new")

	// A message that goes from the middle of a queue is damage, and to that queue alone.
	last, err := queues.GetLastMsgForSubject(t.Context(), "signalbox.queues."+log.Token("kept"))
	must(t, err)
	send(t, sender, "kept", 3, "newest")
	must(t, queues.DeleteMsg(t.Context(), last.Sequence))
	subscriber = b.Dial("/seed")
	subscriber.Send(`{"type":"subscribe","queueId":"kept","nonce":0}`)
	subscriber.Expect(accepted)
	expectMessage(subscriber, "kept", 0, "old")
	expectMessage(subscriber, "kept", 1, "new")
	contains(t, subscriber.ExpectClose(1011), "damaged")
	expect(t, a.Admin(http.MethodGet, "/api/queues", ""), http.StatusOK, `"damaged":true`)
	follow(b.Target, "purged", "new")
	expect(t, deleteQueue(a.Target, "kept"), http.StatusNoContent)
	follow(b.Target, "kept")
}

func TestQueuesThatNobodyWritesToExpire(t *testing.T) {
	t.Parallel()
	const expiry = 3 * time.Second
	g := gt.Start(t, func(c *gateway.Config) { c.Seed.QueueExpiry = expiry })
	sender, subscriber := g.Dial("/seed"), follow(g.Target, "idle")
	length, written := 0, time.Now()
	keepBusy := func() {
		begun := time.Now()
		switch answer := trySend(sender, "busy", length, "x"); {
		case answer == accepted:
			length, written = length+1, begun
		case time.Since(written) < expiry:
			t.Fatalf("%v after the last write: %s", time.Since(written), answer)
		default: // the test itself stood still for that long
			length = 0
		}
	}
	keepBusy()
	start := time.Now()
	send(t, sender, "idle", 0, "x")
	expectMessage(subscriber, "idle", 0, "x")
	gt.Eventually(t, "a queue expires", func() bool {
		keepBusy() // its first message is the oldest of all
		time.Sleep(50 * time.Millisecond)
		return g.Metric(`signalbox_seed_queues_deleted_total{reason="expiry"}`) > 0
	})
	expectEvent(subscriber, "deleted", "idle")
	if time.Since(start) < expiry {
		t.Errorf("expired after %v", time.Since(start))
	}
	keepBusy()

	// The search goes on from where it was, also after a restart.
	g = g.Restart()
	gt.Eventually(t, "no queue is left", func() bool { return len(listQueues(t, g.Target, 10)) == 0 })
}
