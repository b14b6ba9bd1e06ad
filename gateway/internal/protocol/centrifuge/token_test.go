package centrifuge_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestConnectChecksItsToken(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withTokens)
	good := token(t, time.Hour, user("ann", "a*"))
	for _, bad := range []string{"", "nonsense", good[:len(good)-3] + "AAA"} {
		s := g.Dial(path)
		s.Send(`{"id":1,"connect":{"token":%q}}`+"\n"+`{"id":2,"subscribe":{"channel":"a"}}`, bad)
		s.ExpectClose(3500)
	}

	// An expired token can be replaced, and the commands behind it do nothing.
	c := &client{Socket: g.Dial(path), t: t}
	c.refused(109, `"connect":{"token":%q}}`+"\n"+`{"id":2,"subscribe":{"channel":"a"}`, token(t, -time.Second, user("ann", "*")))
	if r := c.ok(`"connect":{"token":%q}`, good).Connect; !r.Expires || r.TTL >= 3600-20 || r.TTL < 3600-60 {
		t.Errorf("got %+v; want a renewal shortly before the hour", r)
	}
	c.subscribe("a")

	// A token of the handshake cannot be renewed, so the client is not asked to.
	c = &client{Socket: g.Dial(path + "?access_token=" + good), t: t}
	if r := c.ok(`"connect":{}`).Connect; r.Expires {
		t.Errorf("got %+v", r)
	}
	c.refused(103, `"subscribe":{"channel":"b"}`)
}

func TestTheBackEndDecidesOnAClientWithoutAToken(t *testing.T) {
	t.Parallel()
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.Header.Get("Cookie") {
		case "session=ann":
			fmt.Fprintf(w, "{%s}", user("ann", "a"))
		case "session=down":
			w.WriteHeader(http.StatusBadGateway)
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer backEnd.Close()
	const origin = "https://app.example"
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Auth.URL, c.AllowOrigins = backEnd.URL, []string{origin} })
	open := func(cookie string) *gt.Socket {
		s := gt.DialURL(t, "ws://"+g.Addr+path, &websocket.DialOptions{HTTPHeader: http.Header{"Cookie": {cookie}, "Origin": {origin}}})
		s.Send(`{"id":1,"connect":{}}` + "\n" + `{"id":2,"subscribe":{"channel":"a"}}`)
		return s
	}
	ann := open("session=ann")
	if r := gt.Decode[reply](ann); r.Connect == nil {
		t.Fatalf("got %+v", r.Error)
	}
	ann.Expect(`{"id":2,"subscribe":{}}`)
	if e := gt.Decode[reply](open("session=down")).Error; e == nil || e.Code != 100 || !e.Temporary {
		t.Errorf("got %+v", e)
	}
	open("session=other").ExpectClose(3500)
}

func TestEveryCommandIsUnderTheGrant(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withTokens, withPresence, withHistory)
	c := connect(t, g.Target, token(t, 0, `"sub":"ann","signalbox":{"subscribe":["in"],"publish":["out"]}`))
	for _, request := range []string{
		`"subscribe":{"channel":"out"}`, `"subscribe":{"channel":"kept","recover":true}`, `"publish":{"channel":"in","data":1}`,
		`"history":{"channel":"kept"}`, `"presence":{"channel":"room"}`, `"presence_stats":{"channel":"room"}`,
	} {
		c.refused(103, "%s", request)
	}
	c.subscribe("in")
	c.ok(`"publish":{"channel":"out","data":1}`)
}

func TestAPublicationCarriesItsSendersVerifiedInfo(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withTokens)
	c := connect(t, g.Target, token(t, 0, user(`a"nn`, "*")+`,"info":{"name":"Ann\n"}`))
	c.subscribe("t")
	c.Send(`{"id":1,"publish":{"channel":"t","data":1,"info":{"user":"root"}}}`)
	c.Expect(`{"push":{"channel":"t","pub":{"data":1,"info":{"user":"a\"nn","client":%q,"conn_info":{"name":"Ann\n"}}}}}`, c.id)
}

func TestATokenIsRenewedOnTheOpenSocket(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withTokens)
	short := token(t, 4*time.Second, user("ann", "*"))
	renewed, lapsed := connect(t, g.Target, short), connect(t, g.Target, short)
	if r := renewed.ok(`"refresh":{"token":%q}`, token(t, time.Hour, user("ann", "*"))).Refresh; !r.Expires || r.TTL < 3000 {
		t.Errorf("got %+v", r)
	}
	renewed.subscribe("a")
	renewed.subscribe("b")
	lapsed.ExpectClose(3005)

	// A narrower token ends what only the old one allowed.
	if r := renewed.ok(`"refresh":{"token":%q}`, token(t, 0, user("ann", "a"))).Refresh; r.Expires {
		t.Errorf("got %+v", r)
	}
	renewed.expectUnsubscribe("b", 2000)
	publish(t, g.Target, "b", "1")
	publish(t, g.Target, "a", "2")
	renewed.Expect(`{"push":{"channel":"a","pub":{"data":2}}}`)

	for bad, code := range map[string]int{short: 3005, "": 3500, token(t, 0, user("bob", "*")): 3500} {
		c := connect(t, g.Target, token(t, 0, user("ann", "*")))
		c.Send(`{"id":1,"refresh":{"token":%q}}`, bad)
		c.ExpectClose(code)
	}
}

func TestASubscriptionsOwnTokenGrantsItsChannel(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withTokens, withPresence)
	c := connect(t, g.Target, token(t, 0, `"sub":"ann"`))
	const subscribe, refresh = `"subscribe":{"channel":%q,"token":%q}`, `"sub_refresh":{"channel":%q,"token":%q}`
	c.refused(103, subscribe, "a", token(t, 0, user("bob", "a")))
	c.refused(103, subscribe, "a", token(t, 0, user("ann", "b")))
	c.refused(103, subscribe, "a", token(t, 0, `"sub":"ann","channel":"*"`))
	c.refused(103, subscribe, "a", "nonsense")
	expired := token(t, -time.Second, user("ann", "*"))
	c.refused(109, subscribe, "a", expired)

	c.ok(subscribe, "room", token(t, 0, `"sub":"ann","channel":"room"`))
	c.ok(`"presence":{"channel":"room"}`)
	c.refused(103, `"publish":{"channel":"room","data":1}`)

	short := token(t, 4*time.Second, user("ann", "*"))
	if r := c.ok(subscribe, "renewed", short).Subscribe; !r.Expires || r.TTL > 3 {
		t.Errorf("got %+v", r)
	}
	c.ok(subscribe, "lapsed", short)
	c.ok(refresh, "renewed", token(t, time.Hour, user("ann", "*")))
	c.refused(103, refresh, "lapsed", token(t, time.Hour, user("bob", "*")))
	if r := c.refused(109, refresh, "lapsed", expired); !r.Error.Temporary {
		t.Error("an SDK would give up the subscription")
	}
	c.refused(103, `"publish":{"channel":"other","data":1}`)
	c.expectUnsubscribe("lapsed", 2501)
	c.refused(103, `"publish":{"channel":"lapsed","data":1}`)

	// The connection's token has no say over such a subscription.
	c.ok(`"refresh":{"token":%q}`, token(t, 0, `"sub":"ann"`))
	if push := c.call(`"publish":{"channel":"renewed","data":1}`).Push; push == nil || push.Pub == nil {
		t.Fatalf("got %+v", push)
	}
}

func TestAnOperatorEndsASubscriptionOrTheConnection(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, everyProtocol, withTokens)
	c := connect(t, g.Target, token(t, 0, user("ann", "*")))
	c.subscribe("a")
	c.subscribe("b")
	g.Admin(http.MethodPost, "/api/disconnect", `{"user":"ann","topic":"a"}`)
	c.expectUnsubscribe("a", 2000)
	if r := g.Admin(http.MethodGet, "/api/users/ann", ""); !strings.Contains(r.Body, `["b"]`) {
		t.Errorf("got %+v", r)
	}
	g.Admin(http.MethodPost, "/api/disconnect", `{"user":"ann"}`)
	c.ExpectClose(3503)

	g.Admin(http.MethodPost, "/api/disconnect", `{"user":"ann","revoke":true}`)
	again := g.Dial(path)
	again.Send(`{"id":1,"connect":{"token":%q}}`, token(t, 0, user("ann", "*")))
	again.ExpectClose(3500)
}
