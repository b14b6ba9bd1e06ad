package events_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	secret = "a secret that only these tests know"
	event  = `{"topic":%q,"data":%d}`
)

func withTokens(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Secret: secret} }

func withWildcards(c *gateway.Config) {
	c.Topics = []gateway.TopicRule{{Match: "px.secret*", Wildcards: new(false)}, {Match: "px.*", Wildcards: new(true)}}
}

// as returns the path of a stream for a user who may subscribe to globs.
func as(t *testing.T, user string, globs ...string) string {
	claims := jwt.MapClaims{"sub": user, "signalbox": map[string][]string{"subscribe": globs}}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	return "/events?access_token=" + token
}

func publish(t *testing.T, g *gt.Target, data int, topics ...string) {
	t.Helper()
	for _, topic := range topics {
		if r := g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(event, topic, data)); r.Status != http.StatusOK {
			t.Fatalf("publishing: %+v", r)
		}
	}
}

func TestPatternsGetEachAllowedTopicOnce(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		s := g.Stream(as(t, "ann", "px.a*", "px.secret*", "other") + "&pattern=*&pattern=px.*&topic=px.a&topic=px.secret2")
		backEnd := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=*")
		topics := []string{"px.b", "px.secret", "other", "px.a", "px.a2", "px.secret2"}
		publish(t, g, 1, topics...)
		for _, topic := range topics[3:] {
			s.Expect(event, topic, 1)
		}
		for _, topic := range topics {
			backEnd.Expect(event, topic, 1)
		}
	}, withTokens, withWildcards)
}

func TestAPatternThatCanGetNothingIsRefused(t *testing.T) {
	g := gt.Start(t, withTokens, withWildcards)
	for _, refusal := range []struct {
		pattern string
		status  int
		text    string
	}{
		{"chat.*", 400, "no topic whose rule has wildcards"},
		{"px.secret?", 400, "no topic whose rule has wildcards"},
		{"", 403, "does not allow"},
		{"px.b*", 403, "does not allow"},
		{"px.[a", 400, "never closed"},
		{"px.%ff*", 400, "UTF-8"},
		{strings.Repeat("*", 256), 400, "--max-room-chars"},
	} {
		r := g.Do(http.MethodGet, as(t, "ann", "px.[as]*", "chat.*")+"&pattern=px.a*&pattern="+refusal.pattern, "")
		if r.Status != refusal.status || !strings.Contains(r.Body, refusal.text) {
			t.Errorf("%q got %+v", refusal.pattern, r)
		}
	}
}

func TestAPatternMakesNoMemberAndHearsOfNone(t *testing.T) {
	g := gt.Start(t, withTokens, withWildcards, func(c *gateway.Config) { c.Presence.Topics = []string{"*"} })
	member := g.Stream(as(t, "bob", "*") + "&topic=px.a&presence=1")
	if e := member.Next(); e.Name != "join" {
		t.Fatalf("got %+v", e)
	}
	s := g.Stream(as(t, "ann", "*") + "&pattern=px.*&presence=1")
	g.Stream(as(t, "eve", "*") + "&topic=px.secret&topic=px.b")
	g.AwaitMetric("signalbox_subscriptions", 4)
	publish(t, g.Target, 1, "px.a")
	s.Expect(event, "px.a", 1)
	member.Expect(event, "px.a", 1)
}

func TestAnOperatorTakesATopicOutOfAStreamsPattern(t *testing.T) {
	g := gt.Start(t, withTokens, withWildcards)
	s := g.Stream(as(t, "ann", "*") + "&pattern=px.*&pattern=*.a&topic=px.a")
	end := func(topic string) {
		t.Helper()
		g.Admin(http.MethodPost, "/api/disconnect", fmt.Sprintf(`{"user":"ann","topic":%q}`, topic))
		if e := s.Next(); e.Name != "error" || !strings.Contains(e.Data, topic) {
			t.Fatalf("got %+v", e)
		}
	}
	end("px.a")
	publish(t, g.Target, 1, "px.a", "px.b")
	s.Expect(event, "px.b", 1)
	end("px.*")
	end("*.a")
	s.ExpectEnd()
}

func TestAClientsPatternBringsNoOtherTopicsToItsNode(t *testing.T) {
	nats := natstest.Single(t)
	here, there := gt.Start(t, gt.OnNATS(nats.URL()), withWildcards), gt.Start(t, gt.OnNATS(nats.URL()), withWildcards)
	s := here.Stream("/events?pattern=*")
	publish(t, there.Target, 1, "chat.a", "chat.b", "px.a")
	s.Expect(event, "px.a", 1)
	here.AwaitMetric("signalbox_publications_total", 1)
}

func withHistory(c *gateway.Config) { c.History.Topics, c.Fsync = []string{"*"}, "interval" }

func TestAPatternReplaysOnlyWhatItMayGet(t *testing.T) {
	g := gt.Start(t, withTokens, withWildcards, withHistory, func(c *gateway.Config) { c.History.Size = 1 })
	path := as(t, "ann", "px.a*", "px.secret", "other") + "&pattern=*"
	hidden := []string{"px.b", "px.secret", "other"}
	publish(t, g.Target, 1, "px.a")
	publish(t, g.Target, 1, hidden...)
	id := g.Stream(path+"&last=1").Expect(event, "px.a", 1).ID

	for data := 2; data <= 3; data++ { // each topic so drops one
		publish(t, g.Target, data, hidden...)
		publish(t, g.Target, data, "px.a")
	}
	s := g.Stream(path, "Last-Event-ID", id)
	if e := s.Expect(`{"topic":"px.a"}`); e.Name != "gap" {
		t.Fatalf("got %+v", e)
	}
	s.Expect(event, "px.a", 3)
	publish(t, g.Target, 4, hidden...)
	publish(t, g.Target, 4, "px.a2")
	s.Expect(event, "px.a2", 4)
}

func TestAStreamGetsOtherNodesTopicsThatAReloadOpens(t *testing.T) {
	nats := natstest.Single(t)
	here, there := gt.Start(t, gt.OnNATS(nats.URL()), withWildcards), gt.Start(t, gt.OnNATS(nats.URL()))
	s := here.Stream("/events?pattern=*")
	if err := here.SetTopicRules(t.Context(), []gateway.TopicRule{{Match: "fx.*", Wildcards: new(true)}}); err != nil {
		t.Fatal(err)
	}
	here.Stream("/events?topic=x") // which begins when the other node has heard of all that this one wants
	publish(t, there.Target, 1, "px.a", "fx.a")
	s.Expect(event, "fx.a", 1)

	if err := here.SetTopicRules(t.Context(), nil); err != nil {
		t.Fatal(err)
	}
	if e := s.Next(); e.Name != "error" {
		t.Fatalf("got %+v", e)
	}
	s.ExpectEnd()
}
