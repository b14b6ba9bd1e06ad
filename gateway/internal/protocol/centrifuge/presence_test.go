package centrifuge_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

type clientInfo struct {
	User, Client string
	ConnInfo     json.RawMessage `json:"conn_info"`
}

// expectMember reads a push, which must be a join or a leave of name.
func (c *client) expectMember(change, name string) clientInfo {
	c.t.Helper()
	var got struct {
		Push struct{ Join, Leave struct{ Info clientInfo } }
	}
	text := c.Read()
	_ = json.Unmarshal([]byte(text), &got)
	info := map[string]clientInfo{"join": got.Push.Join.Info, "leave": got.Push.Leave.Info}[change]
	if info.User != name || string(info.ConnInfo) != fmt.Sprintf(`{"name":%q}`, name) || info.Client == "" {
		c.t.Fatalf("got %s; want a %s of %s", text, change, name)
	}
	return info
}

// listed returns the users that an admin listener gives as the members of the topic room.
func listed(t *testing.T, admin string) (users []string) {
	t.Helper()
	var body struct {
		Members []struct {
			User string
			Info struct{ Name string }
		}
	}
	if r := gt.Do(t, http.MethodGet, "http://"+admin+"/api/topics/room", ""); json.Unmarshal([]byte(r.Body), &body) != nil {
		t.Fatalf("got %+v", r)
	}
	for _, m := range body.Members {
		users = append(users, m.User)
		if m.Info.Name != m.User {
			t.Errorf("%s has the info of %q", m.User, m.Info.Name)
		}
	}
	slices.Sort(users)
	return users
}

func named(t *testing.T, name string) string {
	return token(t, 0, user(name, "*")+fmt.Sprintf(`,"info":{"name":%q}`, name))
}

// poll has a polling subscriber subscribe to the room, or unsubscribe.
func poll(t *testing.T, g *gt.Target, name, action string) {
	t.Helper()
	form := url.Values{"subscriber_id": {name}, "message": {fmt.Sprintf(`{"type":%q,"topics":["room"]}`, action)}}
	r := g.Do(http.MethodPost, "/signal", form.Encode(), "Authorization", "Bearer "+named(t, name), "Content-Type", "application/x-www-form-urlencoded")
	if r.Status != http.StatusOK {
		t.Fatalf("got %+v", r)
	}
}

func TestMembersOfEveryProtocolAreKnownByName(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, g *gt.Target) {
		g = g.For(t)
		deaf := connect(t, g, named(t, "ann"))
		deaf.subscribe("room")
		ann := connect(t, g, named(t, "ann"))
		ann.ok(`"subscribe":{"channel":"room","join_leave":true}`)
		if own := ann.expectMember("join", "ann"); own.Client != ann.id {
			t.Errorf("%s joined as %s", ann.id, own.Client)
		}

		stream := g.Stream("/events?topic=room&presence=1&access_token=" + named(t, "eve"))
		ann.expectMember("join", "eve")
		if own := stream.Next(); own.Name != "join" || !strings.Contains(own.Data, `"eve"`) {
			t.Fatalf("got %+v", own)
		}
		peer := g.Dial("/peers?presence=1&access_token=" + named(t, "pat"))
		peer.Send(`{"type":2,"topic":"room"}`)
		pat := ann.expectMember("join", "pat")
		if event := stream.Expect(`{"topic":"room","user":"pat","client":%q,"conn_info":{"name":"pat"}}`, pat.Client); event.Name != "join" {
			t.Errorf("got %+v", event)
		}
		signal := g.Dial("/signal?access_token=" + named(t, "sid"))
		signal.Send(`{"type":"subscribe","topics":["room","plain"]}`)
		ann.expectMember("join", "sid")
		poll(t, g, "pol", "subscribe")
		ann.expectMember("join", "pol")
		gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?topic=room") // a back end is no member

		for _, admin := range g.Admins {
			if got := listed(t, admin); !slices.Equal(got, []string{"ann", "ann", "eve", "pat", "pol", "sid"}) {
				t.Errorf("the members are %q", got)
			}
		}
		outsider := connect(t, g, named(t, "out"))
		outsider.Send(`{"id":1,"presence_stats":{"channel":"room"}}` + "\n" + `{"id":2,"presence":{"channel":"room"}}`)
		outsider.Expect(`{"id":1,"presence_stats":{"num_clients":6,"num_users":5}}`)
		all := gt.Decode[struct {
			Presence struct{ Presence map[string]clientInfo }
		}](outsider.Socket).Presence.Presence
		if len(all) != 6 || all[pat.Client].User != "pat" {
			t.Errorf("got %+v", all)
		}

		// No other topic shows a name.
		outsider.ok(`"subscribe":{"channel":"plain","join_leave":true}`)
		outsider.refused(108, `"presence":{"channel":"plain"}`)
		if r := g.Admin(http.MethodGet, "/api/topics/plain", ""); strings.Contains(r.Body, "sid") || strings.Contains(r.Body, "members") {
			t.Errorf("got %+v", r)
		}

		_ = signal.Conn.CloseNow()
		ann.expectMember("leave", "sid")
		stream.Close()
		ann.expectMember("leave", "eve")
		deaf.ok(`"unsubscribe":{"channel":"room"}`)
		ann.expectMember("leave", "ann")
		peer.Read()
		peer.Send(`{"type":3,"topic":"room"}`)
		peer.Expect(`{"type":3,"topic":"room"}`)
		ann.expectMember("leave", "pat")
		outsider.quiet()
	}
	t.Run("one node", func(t *testing.T) { check(t, gt.Start(t, everyProtocol, withTokens, withPresence).Target) })
	t.Run("cluster", func(t *testing.T) { check(t, gt.StartCluster(t, everyProtocol, withTokens, withPresence).Target) })
}

func TestAPollingMemberStaysWhileItsMailboxMoves(t *testing.T) {
	t.Parallel()
	c := gt.StartCluster(t, everyProtocol, withTokens, withPresence)
	var listeners []*client
	for _, node := range c.Nodes[1:] { // one of them takes the mailbox over
		ann := connect(t, node.Target, named(t, "ann"))
		ann.ok(`"subscribe":{"channel":"room","join_leave":true}`)
		listeners = append(listeners, ann)
		for _, listener := range listeners {
			listener.expectMember("join", "ann")
		}
	}
	poll(t, c.Nodes[0].Target, "pol", "subscribe")
	for _, listener := range listeners {
		listener.expectMember("join", "pol")
	}
	c.Nodes[0].Stop()
	for i, listener := range listeners {
		if got := listed(t, c.Nodes[1+i].Admins[0]); !slices.Equal(got, []string{"ann", "ann", "pol"}) {
			t.Errorf("the members are %q", got)
		}
		listener.quiet()
	}
	poll(t, c.Nodes[1].Target, "pol", "unsubscribe")
	for _, listener := range listeners {
		listener.expectMember("leave", "pol")
	}
}

func TestTheMembersOfAKilledNodeLeave(t *testing.T) {
	t.Parallel()
	nats := natstest.Cluster(t)
	g := gt.Start(t, unstored, withTokens, withPresence, gt.OnNATS(nats.ServerURL(0)))
	doomed := gt.Spawn(t, t.TempDir(), "--nats-url", nats.ServerURL(1), "--protocols", "centrifuge", "--presence", "room*", "--enable-jwt-auth", "--jwt-secret", secret)
	g.AwaitMetric("signalbox_cluster_nodes", 2)
	ann := connect(t, g.Target, named(t, "ann"))
	ann.ok(`"subscribe":{"channel":"room","join_leave":true}`)
	ann.expectMember("join", "ann")
	connect(t, doomed.Target, named(t, "bob")).subscribe("room")
	ann.expectMember("join", "bob")
	doomed.Kill()
	ann.expectMember("leave", "bob")
	if got := listed(t, g.Admins[0]); !slices.Equal(got, []string{"ann"}) {
		t.Errorf("the members are %q", got)
	}
}

func TestABadPresenceGlobNamesItsFlag(t *testing.T) {
	_, err := gateway.New(gateway.Config{Presence: gateway.PresenceConfig{Topics: []string{"room["}}})
	if err == nil || !strings.Contains(err.Error(), "--presence") {
		t.Errorf("got %v", err)
	}
}
