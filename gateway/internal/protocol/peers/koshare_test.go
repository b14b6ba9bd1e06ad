package peers_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func koshareRepliesAreTheOriginals(g *gt.Target) {
	a, b := connect(g, "/koshare"), connect(g, "/koshare")
	a.Send(`{"type":2,"topic":"k","id":0}`)
	a.Expect(`{"type":2,"topic":"k","id":0,"peers":[]}`)
	b.Send(`{"type":2,"topic":"k"}`)
	b.Expect(`{"type":2,"topic":"k","peers":[%d]}`, a.id)
	a.Expect(`{"type":7,"topic":"k","src":%d}`, b.id)
	b.Send(`{"type":4,"topic":"k","dst":%d,"n":1}`, a.id)
	a.Expect(`{"type":4,"topic":"k","dst":%d,"n":1,"src":%d}`, a.id, b.id)

	for _, unanswered := range []string{
		`{"type":3,"topic":"k"}`, `{"type":0,"topic":"app/keep-alive"}`, fmt.Sprintf(`{"type":4,"topic":"other","dst":%d}`, a.id),
		`{"type":4,"topic":"k","dst":0}`, `{"type":4,"topic":"k","dst":-1.5}`,
	} {
		b.Send("%s", unanswered)
		b.quiet()
	}
	a.Send(`{"type":4,"topic":"k","dst":%d}`, b.id)
	a.quiet()

	for _, c := range [][2]string{
		{`{"type":2,"topic":"k","id":1`, "AlreadySubscribed"},
		{`{"type":3,"topic":"other"`, "NotSubscribed"},
		{`{"type":2,"topic":"` + strings.Repeat("x", 31) + `"`, "TopicNameIsTooLong"},
		{`{"topic":"k"`, "InvalidParams"},
		{`{"type":"2","topic":"k"`, "InvalidParams"},
		{`{"type":0`, "InvalidParams"},
		{`{"type":4,"topic":"k"`, "InvalidParams"},
		{`{"type":9,"topic":"k"`, "InvalidParams"},
	} {
		a.Send("%s}", c[0])
		a.Expect(`%s,"error":%q}`, c[0], c[1])
	}
	for sent, cause := range map[string]string{
		"{": "InvalidJSON", "null": "InvalidParams", strings.Repeat(" ", 65_001): "MessageIsTooLong", strings.Repeat(" ", 1<<20): "MessageIsTooLong",
	} {
		a.Send("%s", sent)
		a.Expect(`{"error":%q}`, cause)
	}
	b.quiet()
}

func TestKoshareRepliesAreTheOriginals(t *testing.T) {
	t.Run("one node", func(t *testing.T) { koshareRepliesAreTheOriginals(gt.Start(t, topicsOnly).Target) })
	t.Run("cluster", func(t *testing.T) { koshareRepliesAreTheOriginals(gt.StartCluster(t, topicsOnly).Target) })
}

func TestKoshareNeverGetsARefusalThatLooksLikeAMessage(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Unverified: true} })
	token, err := jwt.New(jwt.SigningMethodHS256).SignedString([]byte("unverified"))
	if err != nil {
		t.Fatal(err)
	}
	s := g.Dial("/koshare?access_token=" + token)
	for sent, answered := range map[int]int{2: 2, 4: 0, 6: 0} {
		s.Send(`{"type":%d,"topic":"k","dst":1}`, sent)
		if got := gt.Decode[struct {
			Type         int
			Topic, Error string
		}](s); got.Type != answered || got.Topic != "k" || !strings.Contains(got.Error, "token") {
			t.Errorf("type %d got %+v", sent, got)
		}
	}
}

func TestOnlyTheKeepAliveGoesUnansweredAtPeers(t *testing.T) {
	p := connect(gt.Start(t, topicsOnly).Target, "/peers")
	p.Send(`{"topic":"keep-alive", "type":0}`)
	p.quiet()
	p.Send(`{"type":0,"topic":"other"}`)
	expectError(t, p, `"type" must be`)
}
