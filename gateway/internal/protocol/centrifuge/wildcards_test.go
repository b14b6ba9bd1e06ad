package centrifuge_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func withWildcards(c *gateway.Config) {
	c.Topics = []gateway.TopicRule{{Match: "px.secret*", Wildcards: new(false)}, {Match: "px.*", Wildcards: new(true)}}
}

func (c *client) expectMatch(pattern, topic, data string) {
	c.t.Helper()
	c.Expect(`{"push":{"channel":%q,"pub":{"data":%s,"channel":%[3]q,"tags":{"topic":%[3]q}}}}`, pattern, data, topic)
}

func TestAPatternGetsTheTopicsThatHaveWildcardsAndThatTheTokenAllows(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		c := connect(t, g, token(t, 0, `"sub":"ann","signalbox":{"subscribe":["px.a*","px.secret","other"]}`))
		c.subscribe("*")
		for _, topic := range []string{"px.b", "px.secret", "other", "px.a1"} {
			publish(t, g, topic, "1")
		}
		c.expectMatch("*", "px.a1", "1")
		c.ok(`"unsubscribe":{"channel":"*"}`)
		c.subscribe("other")
		publish(t, g, "px.a1", "2")
		publish(t, g, "other", "3")
		c.Expect(`{"push":{"channel":"other","pub":{"data":3}}}`)
	}, unstored, withTokens, withWildcards)
}

func TestEachSubscriptionGetsItsOwnPush(t *testing.T) {
	g := gt.Start(t, unstored, withWildcards)
	channels := []string{"*.a", "px.*", "px.a"}
	clients := []*client{connect(t, g.Target, ""), connect(t, g.Target, ""), connect(t, g.Target, "")}
	for _, c := range clients {
		for _, channel := range channels {
			c.subscribe(channel)
		}
		c.refused(105, `"subscribe":{"channel":"px.*"}`)
	}
	publish(t, g.Target, "px.a", "1")
	for _, c := range clients {
		var got []string
		for range channels {
			got = append(got, gt.Decode[reply](c.Socket).Push.Channel)
		}
		slices.Sort(got)
		if !slices.Equal(got, channels) {
			t.Fatalf("pushes for %q", got)
		}
		c.quiet()
	}
}

func TestWhatAPatternCannotDoIsRefused(t *testing.T) {
	g := gt.Start(t, unstored, withTokens, withWildcards)
	c := connect(t, g.Target, token(t, 0, user("ann", "[pc]*")))
	for _, refusal := range []struct {
		code          int
		command, text string
	}{
		{108, `"subscribe":{"channel":"chat.*"}`, "no topic whose rule has wildcards"},
		{108, `"subscribe":{"channel":"px.secret.*"}`, "no topic whose rule has wildcards"},
		{103, `"subscribe":{"channel":"news.*"}`, "does not allow"},
		{107, `"subscribe":{"channel":"px.[a*"}`, "never closed"},
		{108, `"publish":{"channel":"px.*","data":1}`, "is a pattern"},
		{108, `"history":{"channel":"px.*"}`, "is a pattern"},
		{108, `"presence":{"channel":"px.*"}`, "is a pattern"},
		{108, `"presence_stats":{"channel":"px.*"}`, "is a pattern"},
	} {
		if got := c.refused(refusal.code, "%s", refusal.command).Error.Message; !strings.Contains(got, refusal.text) {
			t.Errorf("%s got %q", refusal.command, got)
		}
	}
}

func TestAPatternIsNotRecoverable(t *testing.T) {
	g := gt.Start(t, everyProtocol, withHistory, func(c *gateway.Config) {
		c.Topics = []gateway.TopicRule{{Match: "kept*", Wildcards: new(true)}}
	})
	publish(t, g.Target, "kept1", "1")
	c := connect(t, g.Target, "")
	r := c.ok(`"subscribe":{"channel":"kept*","recover":true,"offset":0}`).Subscribe
	if r.Recoverable || r.Recovered || !r.WasRecovering || len(r.Publications) > 0 {
		t.Fatalf("got %+v", r)
	}
	publish(t, g.Target, "kept1", "2")
	c.expectMatch("kept*", "kept1", "2")
}

func TestAStarIsACharacterWhileNoRuleHasWildcards(t *testing.T) {
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Topics = []gateway.TopicRule{{Match: "*", Wildcards: new(false)}} })
	c := connect(t, g.Target, "")
	c.subscribe("px.*")
	publish(t, g.Target, "px.a", "1")
	publish(t, g.Target, "px.*", "2")
	c.Expect(`{"push":{"channel":"px.*","pub":{"data":2}}}`)
	c.ok(`"publish":{"channel":"a*b","data":3}`)
}

func TestAPatternFollowsARenewedToken(t *testing.T) {
	g := gt.Start(t, unstored, withTokens, withWildcards)
	c := connect(t, g.Target, token(t, 0, user("ann", "px.a")))
	c.subscribe("px.*")
	c.ok(`"refresh":{"token":%q}`, token(t, 0, user("ann", "px.b")))
	publish(t, g.Target, "px.a", "1")
	publish(t, g.Target, "px.b", "2")
	c.expectMatch("px.*", "px.b", "2")
	c.ok(`"refresh":{"token":%q}`, token(t, 0, user("ann", "chat")))
	c.expectUnsubscribe("px.*", 2000)
	g.AwaitMetric("signalbox_subscriptions", 0)
}

func TestAPatternsOwnTokenJudgesOnlyThatPattern(t *testing.T) {
	g := gt.Start(t, unstored, withTokens, withWildcards)
	c := connect(t, g.Target, token(t, 0, user("ann", "px.z")))
	c.subscribe("*")
	c.ok(`"subscribe":{"channel":"px.*","token":%q}`, token(t, 0, user("ann", "px.a")))
	publishAll := func() {
		for _, topic := range []string{"px.secret", "px.a", "px.b"} {
			publish(t, g.Target, topic, "1")
		}
	}
	publishAll()
	c.expectMatch("px.*", "px.a", "1")

	c.ok(`"refresh":{"token":%q}`, token(t, 0, user("ann", "px.y")))
	c.ok(`"sub_refresh":{"channel":"px.*","token":%q}`, token(t, 0, user("ann", "px.b")))
	publishAll()
	c.expectMatch("px.*", "px.b", "1")

	c.refused(103, `"sub_refresh":{"channel":"px.*","token":%q}`, token(t, 0, `"sub":"ann","channel":"px.a"`))
	c.ok(`"sub_refresh":{"channel":"px.*","token":%q}`, token(t, 0, `"sub":"ann","channel":"px.*"`))
	publishAll()
	c.expectMatch("px.*", "px.a", "1")
	c.expectMatch("px.*", "px.b", "1")
	c.quiet()
}

func TestAnOperatorTakesATopicOutOfAPatternOrEndsIt(t *testing.T) {
	g := gt.Start(t, everyProtocol, withTokens, withWildcards)
	ann, bob := connect(t, g.Target, token(t, 0, user("ann", "px.*"))), connect(t, g.Target, token(t, 0, user("bob", "px.*")))
	ann.subscribe("px.*")
	bob.subscribe("px.*")
	disconnect := func(members string, ended int) {
		t.Helper()
		r := g.Admin(http.MethodPost, "/api/disconnect", `{"user":"ann",`+members+`}`)
		gt.EqualJSON(t, r.Body, fmt.Sprintf(`{"result":"ok","ended":%d,"unreachable":0}`, ended))
	}
	disconnect(`"topic":"px.secret"`, 0)
	disconnect(`"topic":"px.a"`, 1)
	ann.expectUnsubscribe("px.a", 2000)
	ann.ok(`"refresh":{"token":%q}`, token(t, 0, user("ann", "px.?")))
	publish(t, g.Target, "px.a", "1")
	publish(t, g.Target, "px.b", "2")
	ann.expectMatch("px.*", "px.b", "2")
	bob.expectMatch("px.*", "px.a", "1")

	disconnect(`"topic":"px.*"`, 1)
	ann.expectUnsubscribe("px.*", 2000)
	g.AwaitMetric("signalbox_subscriptions", 1)

	ann.subscribe("px.*")
	disconnect(`"revoke":true`, 1)
	ann.ExpectClose(3503)
	g.AwaitMetric("signalbox_subscriptions", 1)
}

func TestOneUserHasAShareOfThePatterns(t *testing.T) {
	g := gt.Start(t, unstored, withTokens, withWildcards, func(c *gateway.Config) { c.Limits.Patterns = 8 })
	const subscribe = `"subscribe":{"channel":"px.%s*"}`
	fill := func(claims, prefix string) *client {
		c := connect(t, g.Target, token(t, 0, claims))
		c.ok(subscribe, prefix+"1")
		c.ok(subscribe, prefix+"2")
		c.refused(111, subscribe, prefix+"1?")
		return c
	}
	ann := fill(user("ann", "*"), "a")
	again := connect(t, g.Target, token(t, 0, user("ann", "*")))
	again.refused(111, subscribe, "a1")
	ann.ok(`"unsubscribe":{"channel":"px.a1*"}`)
	again.ok(subscribe, "a1")

	fill(user("bob", "*"), "b")
	fill(user("", "*"), "c")
	fill(user("", "*"), "a") // which the node has already
	last := connect(t, g.Target, token(t, 0, user("eve", "*")))
	last.ok(subscribe, "e1")
	last.ok(subscribe, "e2")
	connect(t, g.Target, token(t, 0, user("fay", "*"))).refused(100, subscribe, "f")
	gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=a*") // the back end has patterns of its own
}

func TestAPatternGetsTheCurrentValuesThatItMay(t *testing.T) {
	g := gt.Start(t, everyProtocol, withTokens, withWildcards, func(c *gateway.Config) {
		c.Topics = append(c.Topics, gateway.TopicRule{Match: "*", Latest: new(true)})
	})
	for _, topic := range []string{"px.b", "px.secret", "other", "px.a"} {
		publish(t, g.Target, topic, "1", "2")
	}
	c := connect(t, g.Target, token(t, 0, `"sub":"ann","signalbox":{"subscribe":["px.a","px.secret","other"]}`))
	c.subscribe("*")
	c.expectMatch("*", "px.a", "2")
	c.subscribe("px.a")
	c.Expect(`{"push":{"channel":"px.a","pub":{"data":2,"offset":2}}}`)
	c.ok(`"subscribe":{"channel":"px.*","token":%q}`, token(t, 0, user("ann", "px.b")))
	c.expectMatch("px.*", "px.b", "2")
	c.quiet()
}

func TestSubscriptionsWithAStarFollowAReload(t *testing.T) {
	g := gt.Start(t, unstored)
	reload := func(globs ...string) {
		t.Helper()
		var rules []gateway.TopicRule
		for _, match := range globs {
			rules = append(rules, gateway.TopicRule{Match: match, Wildcards: new(true)})
		}
		if err := g.SetTopicRules(t.Context(), rules); err != nil {
			t.Fatal(err)
		}
	}
	literal, pattern := connect(t, g.Target, ""), connect(t, g.Target, "")
	literal.subscribe("px.*")
	reload("px.a", "px.b")
	pattern.subscribe("px.*")
	publish(t, g.Target, "px.a", "1")
	pattern.expectMatch("px.*", "px.a", "1")

	reload("px.b", "px.c")
	publish(t, g.Target, "px.a", "2")
	publish(t, g.Target, "px.c", "2")
	pattern.expectMatch("px.*", "px.c", "2")
	publish(t, g.Target, "px.*", "3")
	literal.Expect(`{"push":{"channel":"px.*","pub":{"data":3}}}`)
	literal.ok(`"unsubscribe":{"channel":"px.*"}`)
	g.AwaitMetric("signalbox_subscriptions", 1)

	reload()
	pattern.expectUnsubscribe("px.*", 2000)
	g.AwaitMetric("signalbox_subscriptions", 0)
}
