package seed_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestLimitsRefuseByNameAndGiveTheirRoomBack(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) {
		c.Seed.MaxQueues, c.Limits.StoreBytes, c.Limits.Subscriptions, c.Limits.TotalSubscriptions = 2, 4000, 2, 3
	})
	s, other := g.Dial("/seed"), g.Dial("/seed")
	exchange(s, send("a", 0, "c"), accepted)
	exchange(s, send("b", 0, "c"), accepted)
	expectRefusal(t, s, send("c", 0, "c"), "the store is full: the limit on queues is 2")
	expectRefusal(t, s, send("a", 1, strings.Repeat("x", 4000)), "the store is full: the limit on stored bytes is 4000")
	g.AwaitMetric(`signalbox_refusals_total{reason="store_full"}`, 2)
	g.AwaitMetric("signalbox_seed_appends_total", 2)

	exchange(s, subscribe("a", 0), accepted, newEvent("a", 0, "c"), waitEvent("a"))
	exchange(s, subscribe("x", 0), accepted, waitEvent("x"))
	expectRefusal(t, s, subscribe("y", 0), "--max-subscriptions")
	exchange(s, subscribe("x", 0), accepted, waitEvent("x"))
	exchange(other, subscribe("x", 0), accepted, waitEvent("x"))
	expectRefusal(t, other, subscribe("y", 0), "--max-total-subscriptions")
	_ = s.Conn.CloseNow()
	g.AwaitMetric("signalbox_seed_subscriptions", 1)
	exchange(other, subscribe("y", 0), accepted, waitEvent("y"))
}

func TestAClientThatLeavesMidRequestLeavesNothing(t *testing.T) {
	g := gatewaytest.Start(t)
	for range 5 {
		s := g.Dial("/seed")
		for i := range 2000 { // more than may be pipelined
			s.Send(subscribe(fmt.Sprint(i), 0))
		}
		s.Expect(accepted)
		_ = s.Conn.CloseNow()
	}
	g.AwaitMetric(`signalbox_connections{protocol="seed"}`, 0)
	g.AwaitMetric("signalbox_seed_subscriptions", 0)
}

func TestRequestsOverTheRateAreRefusedInTheirTurn(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 1 })
	s := g.Dial("/seed")
	for nonce := range 100 {
		s.Send(send("q", nonce, "c"))
	}
	s.Expect(accepted)
	refused := 0
	for range 99 {
		if strings.Contains(s.Read(), "--max-message-rate") {
			refused++
		}
	}
	if refused == 0 {
		t.Error("none was refused")
	}
}

func TestQueuesAreUnderTheTokensGrants(t *testing.T) {
	const secret = "a secret that is long enough for HS256"
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Secret: secret} })
	dial := func(life time.Duration) *gatewaytest.Socket {
		token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{
			"exp":       time.Now().Add(life).Unix(),
			"signalbox": map[string][]string{"subscribe": {"in-*"}, "publish": {"out"}},
		}).SignedString([]byte(secret))
		if err != nil {
			t.Fatal(err)
		}
		return g.Dial("/seed?access_token=" + token)
	}
	if _, status, _ := gatewaytest.TryDial("ws://"+g.Addr+"/seed", nil); status != http.StatusUnauthorized {
		t.Errorf("without a token: status %d", status)
	}
	s, self := dial(time.Hour), "ws://"+g.Addr+"/seed"
	exchange(s, send("out", 0, "c"), accepted)
	exchange(s, subscribe("in-1", 0), accepted, waitEvent("in-1"))
	expectRefusal(t, s, send("in-1", 0, "c"), "does not allow sending")
	expectRefusal(t, s, send("outer", 0, "c"), "does not allow sending")
	expectRefusal(t, s, subscribe("out", 0), "does not allow subscribing")
	exchange(s, forward(self, subscribe("out", 0)), forwarded,
		from(self, `{"type":"response","response":{"status":false,"error":"the token does not allow subscribing to this queue"}}`))
	dial(3 * time.Second).ExpectClose(1008)
}

func TestSubscribersAreClosedWhenNATSHasLostMessages(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	g := gatewaytest.Start(t, gatewaytest.OnNATS(nats.URL()))
	s := g.Dial("/seed")
	s.Send(`{"type":"subscribe","queueId":"q"}`)
	s.Send(send("q", 0, "lost"))
	for range 4 { // two responses, wait and the message
		s.Read()
	}
	if _, err := nats.Connect().Request("$JS.API.STREAM.DELETE.signalbox_queues", nil, gatewaytest.Patience); err != nil {
		t.Fatal(err)
	}
	gatewaytest.Start(t, gatewaytest.OnNATS(nats.URL())) // which makes the stream anew
	s.ExpectClose(1011)
	if !strings.Contains(g.Logs(), "lost acknowledged queue messages") {
		t.Error("the loss was not logged")
	}
}
