package login

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

type event struct {
	Type, User, Connection, Protocol, Address, Topic, Client string
	Info                                                     json.RawMessage
	Timestamp                                                time.Time
}

// receiver checks each delivery's signature, and keeps the events of each id once.
type receiver struct {
	*server
	t *testing.T

	mu      sync.Mutex
	bodies  map[string]string // by id
	events  []event
	dropped int
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{t: t, bodies: map[string]string{}}
	r.server = serve(t, r.accept)
	return r
}

var webhookSecret = "whsec_" + base64.StdEncoding.EncodeToString([]byte(secret))

func (r *receiver) option(c *gateway.Config) {
	c.Webhook = gateway.WebhookConfig{URL: r.URL + "/hook", Secret: webhookSecret}
}

func (r *receiver) accept(_ http.ResponseWriter, request *http.Request) {
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return // the gateway has stopped
	}
	id, timestamp := request.Header.Get("webhook-id"), request.Header.Get("webhook-timestamp")
	mac := hmac.New(sha256.New, []byte(secret))
	_, _ = fmt.Fprintf(mac, "%s.%s.%s", id, timestamp, body)
	sent, _ := strconv.ParseInt(timestamp, 10, 64)
	var batch struct {
		Node    string
		Dropped int
		Events  []event
	}
	if request.Header.Get("webhook-signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) ||
		time.Since(time.Unix(sent, 0)).Abs() > time.Minute || request.Header.Get("Content-Type") != "application/json" ||
		json.Unmarshal(body, &batch) != nil || batch.Node == "" {
		r.t.Errorf("a bad delivery: %v\n%s", request.Header, body)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if earlier, repeated := r.bodies[id]; !repeated {
		r.bodies[id], r.events, r.dropped = string(body), append(r.events, batch.Events...), r.dropped+batch.Dropped
	} else if earlier != string(body) {
		r.t.Errorf("%s came again with another body", id)
	}
}

// await returns the events, once they and those reported as dropped are count or more.
func (r *receiver) await(count int) (events []event, dropped int) {
	r.t.Helper()
	gt.Eventually(r.t, fmt.Sprint(count, " events have come"), func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		events, dropped = slices.Clone(r.events), r.dropped
		return len(events)+dropped >= count
	})
	return events, dropped
}

func TestTheWebhookHearsOfEveryUserWhoComesAndGoes(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		hook := newReceiver(t)
		d := start(withSecret, hook.option)
		d.openAll(credentials{token: signed(everything)}, "a") // no subject
		d.expectEverywhere("a request that is no connection", tokenOf("ann", time.Now()), 200)
		d.openAll(tokenOf(`b"ob`, time.Now()), "a")
		d.api("POST /api/disconnect", `{"user":"b\"ob"}`, 200)

		events, _ := hook.await(2 * len(protocols))
		lives := map[string][]string{}
		for _, e := range events {
			lives[e.Connection] = append(lives[e.Connection], e.Type, e.Protocol)
			if e.User != `b"ob` || e.Timestamp.IsZero() || (e.Address == "127.0.0.1") == (e.Protocol == "polling") {
				t.Errorf("got %+v", e)
			}
		}
		var got []string
		for _, life := range lives {
			got = append(got, life[1])
			if fmt.Sprint(life) != fmt.Sprintf("[connected %s disconnected %[1]s]", life[1]) {
				t.Errorf("one connection's events: %v", life)
			}
		}
		slices.Sort(got)
		if fmt.Sprint(got) != "[centrifuge events icepeak icepeak peers polling seed signal]" {
			t.Errorf("got %v", got)
		}
	})
}

func TestTheWebhookHearsOfPresenceOnceAndOfAShutdown(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		hook := newReceiver(t)
		d := start(withSecret, hook.option, func(c *gateway.Config) {
			c.Presence.Topics, c.DrainTimeout = []string{"room"}, gt.Patience
		})
		for i, node := range d.nodes {
			openCentrifuge(t, node.Target, credentials{token: signed(fmt.Sprintf(`"sub":"u%d","info":{"n":%[1]d},%s`, i, everything))}, "other", "room")
		}
		for _, node := range d.nodes {
			node.Stop()
		}
		events, _ := hook.await(0) // a node delivers what it has before it stops
		for i := range d.nodes {
			var got []string
			clients := map[string]bool{}
			for _, e := range events {
				if e.User == fmt.Sprint("u", i) {
					got, clients[e.Client] = append(got, e.Type+" "+e.Topic+string(e.Info)), true
				}
			}
			slices.Sort(got)
			if want := fmt.Sprintf(`[connected  disconnected  joined room{"n":%d} left room{"n":%[1]d}]`, i); fmt.Sprint(got) != want || len(clients) != 2 {
				t.Errorf("got %v with the ids %v, want %s", got, clients, want)
			}
		}
	})
}

// visit connects a user and leaves.
func visit(g *gt.Target, user string) {
	s := g.Dial(tokenOf(user, time.Now()).in("/signal"))
	s.Ping()
	_ = s.Conn.CloseNow()
}

func TestADeliveryIsRepeatedUntilItIsTaken(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		hook, elsewhere := newReceiver(t), serve(t, answer(200, ""))
		d := start(withSecret, hook.option)
		const failures = "signalbox_webhook_failures_total"
		sent := 0
		for name, fault := range faults(elsewhere.URL) {
			// The receiver acts on the batch and then fails, so a repeat under a new id would count twice.
			hook.behave(func(w http.ResponseWriter, r *http.Request) { hook.accept(w, r); fault(w, r) })
			before := d.metric(failures)
			visit(d.next(), name)
			gt.Eventually(t, name+" has been counted", func() bool { return d.metric(failures) > before })
			hook.behave(hook.accept)
			sent += 2
			gt.Eventually(t, "the events are delivered", func() bool {
				return d.metric(`signalbox_webhook_events_total{outcome="delivered"}`) == float64(sent)
			})
		}
		if events, dropped := hook.await(sent); len(events) != sent || dropped != 0 || elsewhere.calls.Load() != 0 {
			t.Errorf("got %d events of %d, %d dropped, and %d redirects followed", len(events), sent, dropped, elsewhere.calls.Load())
		}
	})
}

func TestAStalledReceiverCostsClientsNothing(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		const queueBytes, visitors = 2000, 60
		hook, release := newReceiver(t), make(chan struct{})
		hook.behave(after(release, hook.accept))
		d := start(withSecret, hook.option, func(c *gateway.Config) { c.Webhook.MaxBytes = queueBytes })
		for i := range visitors {
			visit(d.next(), fmt.Sprint(i))
		}
		if queued := d.nodes[0].Metric("signalbox_webhook_queue_bytes"); queued == 0 || queued > queueBytes {
			t.Errorf("%v bytes are queued", queued)
		}
		close(release)
		events, dropped := hook.await(2 * visitors)
		if counted := d.metric(`signalbox_webhook_events_total{outcome="dropped"}`); len(events)+dropped != 2*visitors || dropped == 0 || counted != float64(dropped) {
			t.Errorf("got %d events and %d reported as dropped, of %d; the metric says %v", len(events), dropped, 2*visitors, counted)
		}
	})
}

func TestAStoppingNodeKeepsTryingTheWebhookForAllOfItsTime(t *testing.T) {
	t.Parallel()
	// With growing pauses, the attempt that is taken would come after a minute.
	const refusals = 12
	hook := newReceiver(t)
	hook.behave(func(w http.ResponseWriter, r *http.Request) {
		if hook.calls.Load() <= refusals {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		hook.accept(w, r)
	})
	node := gt.Spawn(t, t.TempDir(), append(secured, "--webhook-url", hook.URL, "--webhook-secret", webhookSecret, "--drain-timeout", "20s")...)
	visit(node.Target, "ann")
	code := node.Terminate()
	if events, dropped := hook.await(0); len(events) != 2 || dropped != 0 || code != 0 {
		t.Errorf("got %+v, %d dropped, and exit code %d:\n%s", events, dropped, code, node.Logs())
	}
}

func TestAStalledReceiverDoesNotHoldUpAShutdown(t *testing.T) {
	t.Parallel()
	hook := newReceiver(t)
	hook.behave(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // only then does net/http notice a hang-up
		<-r.Context().Done()
	})
	node := gt.Start(t, withSecret, hook.option, func(c *gateway.Config) { c.DrainTimeout = 3 * time.Second })
	visit(node.Target, "ann")
	node.Stop()
	if !strings.Contains(node.Logs(), `has not taken" events=2`) {
		t.Error("the loss is not in the log")
	}
}
