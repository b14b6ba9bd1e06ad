package login

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// openAll subscribes a user in every protocol, in the order of protocols.
func (d *deployment) openAll(c credentials, topics ...string) (clients []*client) {
	d.t.Helper()
	for _, p := range protocols {
		client, status := p.open(d.t, d.next(), c, topics...)
		if status != 200 {
			d.t.Fatalf("%s: got %d", p.name, status)
		}
		clients = append(clients, client)
	}
	return clients
}

type whereabouts struct {
	Total       int
	Connections []struct {
		ID, Node, Protocol, Address string
		Topics                      []string
	}
	Revocation *struct{ Before, Expires time.Time }
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return value
}

func (d *deployment) find(escapedName string) whereabouts {
	d.t.Helper()
	return decode[whereabouts](d.t, d.api("GET /api/users/"+escapedName, "", 200))
}

func ended(count int) string { return fmt.Sprintf(`{"result":"ok","ended":%d,"unreachable":0}`, count) }

// later returns a time that is after every revocation so far, and not in the future for the gateway's leeway.
func later() time.Time { return time.Now().Add(2 * time.Millisecond) }

func TestADisconnectEndsAllOfOneUserAndNothingElse(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		const name, escaped = "auth0|bob/é", "auth0%7Cbob%2F%C3%A9"
		d, bob := start(withSecret), tokenOf(name, time.Now())
		bobs, others := d.openAll(bob, "a", "b"), d.openAll(tokenOf(name+"2", time.Now()), "a")

		found := d.find(escaped)
		var listed []string
		nodes := map[string]bool{}
		for _, c := range found.Connections {
			listed, nodes[c.Node] = append(listed, fmt.Sprint(c.Protocol, c.Topics, c.Address)), true
		}
		slices.Sort(listed)
		want := "centrifuge[a b]127.0.0.1 events[a b]127.0.0.1 icepeak[a b]127.0.0.1 icepeak[a]127.0.0.1 peers[a b]127.0.0.1 " +
			"polling[a b] seed[a b]127.0.0.1 signal[a b]127.0.0.1"
		if got := strings.Join(listed, " "); got != want || found.Total != len(protocols) || len(nodes) != len(d.nodes) {
			t.Errorf("got %+v\nas   %s\nwant %s", found, got, want)
		}

		gt.EqualJSON(t, d.api("POST /api/disconnect", fmt.Sprintf(`{"user":%q}`, name), 200), ended(len(protocols)))
		announce(t, d.next(), "a", "afterwards", 0)
		for i, p := range protocols {
			bobs[i].expect(t, p.name, p.removed)
			others[i].expect(t, p.name+" of another user", "afterwards")
		}
		if found := d.find(escaped); found.Total != 0 || found.Revocation != nil || d.metric("signalbox_polling_subscribers") != 1 {
			t.Errorf("got %+v and %v polling subscribers", found, d.metric("signalbox_polling_subscribers"))
		}
		d.expectEveryProtocol("coming back", bob, 200)
	})
}

func TestOneSubscriptionCanBeEndedAlone(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(withSecret)
		bobs, anns := d.openAll(tokenOf("bob", time.Now()), "a", "b"), d.openAll(tokenOf("ann", time.Now()), "a")
		gt.EqualJSON(t, d.api("POST /api/disconnect", `{"user":"bob","topic":"*"}`, 200), ended(0))
		gt.EqualJSON(t, d.api("POST /api/disconnect", `{"user":"bob","topic":"a"}`, 200), ended(len(protocols)))
		g := d.next()
		announce(t, g, "a", "not for bob", 0)
		announce(t, g, "b", "still for bob", 0)
		for i, p := range protocols {
			bobs[i].expect(t, p.name, p.ended)
			if !p.closes {
				bobs[i].expect(t, p.name, "still for bob")
			}
			anns[i].expect(t, p.name+" of another user", "not for bob")
		}
	})
}

func TestEachUserOfASharedIcepeakConnectionCanBeRemoved(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(withSecret)
		conn, client, _ := dial(t, d.next(), "/icepeak?method=reusable", credentials{})
		for _, user := range []string{"ann", "bob", "cat", "bob"} {
			send(conn, fmt.Sprintf(`{"type":"subscribe","paths":[%q],"token":%q}`, user, tokenOf(user, time.Now()).token))
			client.expect(t, user, `"code":200`)
		}
		gt.EqualJSON(t, d.api("POST /api/disconnect", `{"user":"bob"}`, 200), ended(1))
		client.expect(t, "the connection", "closed 1008")
		if ann, cat := d.find("ann"), d.find("cat"); ann.Total+cat.Total != 0 {
			t.Errorf("got %+v and %+v", ann, cat)
		}
	})
}

func TestARevocationRefusesOlderTokensUntilItIsLifted(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d, old := start(withSecret), tokenOf("42", time.Now())
		clients := d.openAll(old, "a")
		gt.EqualJSON(t, d.api("POST /api/disconnect", `{"user":42,"revoke":true}`, 200), ended(len(protocols)))
		d.expectEverywhere("the old token", old, 401)
		for i, p := range protocols {
			clients[i].expect(t, p.name, p.removed)
		}
		d.expectEveryProtocol("the old token", old, 401)
		d.expectEverywhere("a token without iat", tokenOf("42", time.Time{}), 401)
		d.expectEverywhere("another user", tokenOf("ann", time.Time{}), 200)
		fresh := tokenOf("42", later())
		d.expectEveryProtocol("a new token", fresh, 200)

		for i := range d.nodes {
			d.nodes[i].Stop()
		}
		for i, node := range d.nodes {
			d.nodes[i] = node.Restart()
		}
		d.expectEverywhere("the old token after a restart", old, 401)
		d.expectEverywhere("a new token after a restart", fresh, 200)
		if found := d.find("42"); found.Revocation == nil || !found.Revocation.Expires.IsZero() {
			t.Errorf("got %+v", found)
		}

		d.api("DELETE /api/revocations/42", "", 200)
		d.expectEverywhere("the old token after the lift", old, 200)
		d.api("DELETE /api/revocations/42", "", 404)
		gt.EqualJSON(t, d.api("GET /api/revocations", "", 200), `{"revocations":[]}`)
	})
}

func TestRevocationsAreBoundedListedAndCanExpire(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(withSecret, func(c *gateway.Config) { c.Auth.MaxRevocations = 3 })
		for _, user := range []string{"c", "a", "b", "a"} {
			d.api("POST /api/disconnect", fmt.Sprintf(`{"user":%q,"revoke":true}`, user), 200)
		}
		late := d.next().Dial(tokenOf("d", time.Now()).in("/signal"))
		if body := d.api("POST /api/disconnect", `{"user":"d","revoke":true}`, 409); !strings.Contains(body, "--max-revocations") {
			t.Errorf("got %s", body)
		}
		late.ExpectClose(1008)

		type page struct {
			Revocations []struct{ User string }
			Next        string
		}
		first := decode[page](t, d.api("GET /api/revocations?limit=2", "", 200))
		second := decode[page](t, d.api("GET /api/revocations?limit=2&after="+first.Next, "", 200))
		if got := fmt.Sprint(first, second); got != "{[{a} {b}] b} {[{c}] }" {
			t.Errorf("got %s", got)
		}

		d.api("DELETE /api/revocations/b", "", 200)
		d.api("POST /api/disconnect", `{"user":"b","revoke":true,"ttl":1}`, 200)
		d.awaitEverywhere("the revocation has expired", tokenOf("b", time.Time{}), 200)
		d.api("POST /api/disconnect", `{"user":"d","revoke":true,"ttl":3600}`, 200)
		d.expectEverywhere("the user who took its place", tokenOf("d", time.Time{}), 401)
		if r := d.find("d").Revocation; r == nil || r.Expires.Sub(r.Before) != time.Hour || d.nodes[0].Metric("signalbox_revocations") != 3 {
			t.Errorf("got %+v, of %v", r, d.nodes[0].Metric("signalbox_revocations"))
		}
	})
}

func TestANodeThatWasCutOffOrStartsLaterLearnsOfRevocations(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	// With room for two, the third revocation purges the record that lifted the first.
	start := func(url string) *gt.Node {
		return gt.Start(t, withSecret, patient, gt.OnNATS(url), func(c *gateway.Config) { c.Auth.MaxRevocations = 2 })
	}
	a, b, cutOff := start(nats.URL()), start(nats.URL()), start("nats://"+link.Addr)
	(&deployment{nodes: []*gt.Node{a, b, cutOff}}).awaitCluster()
	callAPI(t, a.Target, "POST /api/disconnect", `{"user":"ann","revoke":true}`, 200)
	ann, bob := tokenOf("ann", time.Time{}), tokenOf("bob", time.Now())
	idle := cutOff.Dial(bob.in("/signal")) // without a topic, nothing but the revocation closes it
	post(cutOff.Target, "/signal?subscriber_id=s", bob, `{"type":"subscribe","topics":["t"]}`)

	link.Cut()
	callAPI(t, a.Target, "DELETE /api/revocations/ann", "", 200)
	callAPI(t, a.Target, "POST /api/disconnect", `{"user":"bob","revoke":true}`, 200)
	callAPI(t, b.Target, "POST /api/disconnect", `{"user":"cat","revoke":true}`, 200)
	if status := ann.try(cutOff.Target).Status; status != 401 {
		t.Errorf("a node that is cut off must keep what it knows: got %d", status)
	}
	link.Heal()

	idle.ExpectClose(1008)
	d := &deployment{t: t, nodes: []*gt.Node{a, b, cutOff, start(nats.URL())}}
	d.expectEverywhere("the user who was revoked meanwhile", bob, 401)
	d.awaitEverywhere("the lift has arrived", ann, 200)
	gt.Eventually(t, "the polling subscriber has gone", func() bool { return d.metric("signalbox_polling_subscribers") == 0 })
}

func TestADisconnectSaysWhenANodeHasNotAnswered(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	a := gt.Start(t, withSecret, gt.OnNATS(nats.URL()))
	cutOff := gt.Start(t, withSecret, gt.OnNATS("nats://"+link.Addr))
	a.AwaitMetric("signalbox_cluster_nodes", 2)
	link.Cut()
	defer link.Heal()
	if body := callAPI(t, a.Target, "POST /api/disconnect", `{"user":"bob"}`, 503); !strings.Contains(body, "did not answer") {
		t.Errorf("got %s", body)
	}
	// The node on the other side cannot reach the store or the others, and must not say that all is done.
	cutOff.AwaitMetric("signalbox_nats_connected", 0)
	callAPI(t, cutOff.Target, "POST /api/disconnect", `{"user":"bob","revoke":true}`, 503)
	callAPI(t, cutOff.Target, "POST /api/disconnect", `{"user":"bob"}`, 503)
}

func TestRevocationsSurviveAKillAndABackup(t *testing.T) {
	eachSize(t, func(t *testing.T, size int) {
		// These protocols store nothing, so on a single node the first revocation has to open the store.
		d, bob := spawn(t, size, nil, "--enable-jwt-auth", "--jwt-secret", secret, "--protocols", "signal"), tokenOf("bob", time.Now())
		args := d.processes[0].Cmd.Args
		stored := gateway.Config{DataDir: args[slices.Index(args, "--data-dir")+1]}
		if _, err := os.Stat(stored.DataDir); err == nil {
			t.Error("the gateway has touched the disk before it had anything to store")
		}
		d.api("POST /api/disconnect", `{"user":"bob","revoke":true}`, 200)
		d.api("POST /api/disconnect", `{"user":"ann","revoke":true}`, 200)
		d.api("DELETE /api/revocations/ann", "", 200)
		list := d.api("GET /api/revocations", "", 200)

		for _, p := range d.processes {
			p.Kill()
		}
		if d.nats != nil {
			d.nats.Kill(0)
			d.nats.Restart(0)
			stored.NATS.URL = d.nats.URL()
		}
		for i := range size {
			d.respawn(i)
		}
		d.expectEverywhere("after a kill", bob, 401)
		for _, p := range d.processes {
			gt.EqualJSON(t, callAPI(t, p.Target, "GET /api/revocations", "", 200), list)
			p.Terminate()
		}

		var file bytes.Buffer
		if summary := must(gateway.Backup(t.Context(), stored, &file)); summary.Revocations != 1 {
			t.Errorf("got %+v", summary)
		}
		url := natstest.Single(t).URL()
		must(gateway.Restore(t.Context(), gateway.Config{NATS: gateway.NATSConfig{URL: url}}, &file))
		restored := &deployment{t: t}
		for range size {
			restored.nodes = append(restored.nodes, gt.Start(t, withSecret, gt.OnNATS(url)))
		}
		restored.expectEverywhere("after a restore", bob, 401)
		gt.EqualJSON(t, restored.api("GET /api/revocations", "", 200), list)
	})
}

func TestAUserCanBeRevokedWhileANodeLiesKilled(t *testing.T) {
	t.Parallel()
	d, bob := spawn(t, 3, nil, "--enable-jwt-auth", "--jwt-secret", secret), tokenOf("bob", time.Now())
	var sockets []*gt.Socket
	for _, g := range d.targets() {
		sockets = append(sockets, g.Dial(bob.in("/signal")))
	}
	d.processes[2].Kill()
	callAPI(t, d.processes[0].Target, "POST /api/disconnect", `{"user":"bob","revoke":true}`, 200)
	sockets[0].ExpectClose(1008)
	sockets[1].ExpectClose(1008)
	d.respawn(2)
	d.expectEverywhere("once the node is back", bob, 401)
}

func TestABadRequestRemovesNobody(t *testing.T) {
	t.Parallel()
	d := deploy(t, 1, withSecret)
	bob, anonymous := d.next().Dial(tokenOf("bob", time.Now()).in("/signal")), d.next().Dial("/signal?access_token="+signed(""))
	for body, cause := range map[string]string{
		``:                                "JSON",
		`["bob"]`:                         "object",
		`{}`:                              "the user must be",
		`{"user":""}`:                     "the user must be",
		`{"user":null}`:                   `\"user\" must be`,
		`{"User":"bob"}`:                  "unknown field",
		`{"user":"bob","revok":true}`:     `unknown field \"revok\"`,
		`{"user":"bob","revoke":"true"}`:  "true or false",
		`{"user":"bob","topic":"\ud800"}`: `\"topic\" must be`,
		`{"user":"bob","user":"ann"}`:     "given twice",
		`{"user":"bob","topic":["a"]}`:    `\"topic\" must be`,
		`{"user":"bob","topic":"a","revoke":true}`: "cannot go with",
		`{"user":"bob","ttl":60}`:                  "needs",
		`{"user":"bob","revoke":true,"ttl":0}`:     "more than 0",
		`{"user":"bob","revoke":true,"ttl":"1h"}`:  "seconds",

		`{"user":"` + strings.Repeat("b", 1025) + `"}`: "1024 bytes",
	} {
		if got := d.api("POST /api/disconnect", body, 400); !strings.Contains(got, cause) {
			t.Errorf("%.60s: got %s, want %s", body, got, cause)
		}
	}
	d.api("GET /api/disconnect", "", 405)
	d.api("GET /api/users/", "", 400)
	d.api("GET /api/revocations?limit=0", "", 400)
	bob.Ping()
	gt.EqualJSON(t, d.api("POST /api/disconnect", "\ufeff"+`{"user":"bob","topic":null,"revoke":null,"ttl":null}`+"\r\n", 200), ended(1))
	anonymous.Ping()

	if body := deploy(t, 1).api("POST /api/disconnect", `{"user":"bob"}`, 409); !strings.Contains(body, "--enable-jwt-auth") {
		t.Errorf("without authorisation: %s", body)
	}
}
