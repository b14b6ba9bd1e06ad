package login

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var withJWT = []string{"--enable-jwt-auth", "--jwt-secret", secret}

func TestARevokeNeverShortensAnEarlierOne(t *testing.T) {
	eachSize(t, func(t *testing.T, size int) {
		d := spawn(t, size, nil, withJWT...)
		revokeFor := func(user, ttl string) string { return fmt.Sprintf(`{"user":%q,"revoke":true,"ttl":%s}`, user, ttl) }
		for _, ttl := range []string{"null", "1"} {
			d.api("POST /api/disconnect", revokeFor("ann", ttl), 200)
		}
		if r := d.find("ann").Revocation; r == nil || !r.Expires.IsZero() {
			t.Errorf("a permanent revocation has become %+v", r)
		}

		d.api("POST /api/disconnect", revokeFor("bob", "3600"), 200)
		first := d.find("bob").Revocation
		d.api("POST /api/disconnect", revokeFor("bob", "1"), 200)
		if r := d.find("bob").Revocation; r == nil || !r.Expires.Equal(first.Expires) || r.Before.Before(first.Before) {
			t.Errorf("%+v has become %+v", first, r)
		}
		d.api("POST /api/disconnect", revokeFor("bob", "7200"), 200)
		if r := d.find("bob").Revocation; r == nil || r.Expires.Sub(r.Before) != 2*time.Hour {
			t.Errorf("a longer ttl gives %+v", r)
		}

		for round := range 10 {
			user := fmt.Sprint("racer", round)
			var calls sync.WaitGroup
			for _, ttl := range []string{"1", "null", "2", "1"} {
				url := "http://" + d.next().Admins[0] + "/api/disconnect"
				calls.Go(func() {
					if r, err := gt.TryDo("POST", url, revokeFor(user, ttl)); err != nil || r.Status != 200 {
						t.Errorf("got %+v, %v", r, err)
					}
				})
			}
			calls.Wait()
			if r := d.find(user).Revocation; r == nil || !r.Expires.IsZero() {
				t.Errorf("racing calls have left %+v", r)
			}
		}
	})
}

func TestARevocationCoversTheTokenOfEveryConnectionThatItEnds(t *testing.T) {
	eachSize(t, func(t *testing.T, size int) {
		d := spawn(t, size, nil, withJWT...)
		// Each of these shows the token that is ahead, some of them after one that is not.
		shows := map[string]func(g *gt.Target, plain, ahead credentials){
			"a polling subscriber between requests": func(g *gt.Target, plain, ahead credentials) {
				for _, c := range []credentials{plain, ahead, plain} {
					if r := post(g, "/signal?subscriber_id=idle", c, `{"type":"subscribe","topics":["a"]}`); r.Status != http.StatusOK {
						t.Fatalf("got %+v", r)
					}
				}
			},
			"a path of Icepeak": func(g *gt.Target, plain, ahead credentials) {
				conn, client, _ := dial(t, g, "/icepeak?method=reusable", credentials{})
				for i, c := range []credentials{plain, ahead, plain} {
					send(conn, fmt.Sprintf(`{"type":"subscribe","paths":["p%d"],"token":%q}`, i, c.token))
					client.expect(t, "a path", `"code":200`)
				}
			},
		}
		for name, command := range map[string]string{"a refresh": `"refresh":{"token":%q}`, "a subscription token": `"subscribe":{"channel":"a","token":%q}`} {
			shows[name] = func(g *gt.Target, plain, ahead credentials) {
				conn, client, _ := dial(t, g, "/connection/websocket", credentials{})
				send(conn, fmt.Sprintf(`{"id":1,"connect":{"token":%q}}`, plain.token))
				client.expect(t, name, `"connect"`)
				send(conn, fmt.Sprintf(`{"id":2,`+command+`}`, ahead.token))
				method, _, _ := strings.Cut(command, ":")
				client.expect(t, name, method)
			}
		}
		for _, p := range protocols {
			shows[p.name] = func(g *gt.Target, _, ahead credentials) {
				if _, status := p.open(t, g, ahead, "a"); status != http.StatusOK {
					t.Fatalf("%s: got %d", p.name, status)
				}
			}
		}
		for name, show := range shows {
			user, issued := strings.ReplaceAll(name, " ", "-"), time.Now().Add(20*time.Second).Truncate(time.Second)
			ahead := tokenOf(user, issued)
			show(d.next(), tokenOf(user, time.Now()), ahead)
			gt.EqualJSON(t, d.api("POST /api/disconnect", fmt.Sprintf(`{"user":%q,"revoke":true,"ttl":60}`, user), 200), ended(1))
			d.expectEverywhere(name, ahead, 401)
			d.expectEverywhere("a later token than "+name, tokenOf(user, issued.Add(time.Second)), 200)
			if r := d.find(user).Revocation; r == nil || r.Expires.Before(issued.Add(time.Minute)) {
				t.Errorf("%s: a token of %v is under %+v", name, issued, r)
			}
		}
	})
}

func TestALiftHoldsWhileTheRevokingCallIsStillEndingConnections(t *testing.T) {
	t.Parallel()
	d := spawn(t, 1, nil, withJWT...)
	g := d.next()
	for i := range 20 {
		user := fmt.Sprint("user", i)
		token := tokenOf(user, time.Now().Add(-time.Minute))
		g.Dial(token.in("/signal")).Ping()
		var revoking sync.WaitGroup
		revoking.Go(func() {
			if _, err := gt.TryDo("POST", "http://"+g.Admins[0]+"/api/disconnect", fmt.Sprintf(`{"user":%q,"revoke":true}`, user)); err != nil {
				t.Error(err)
			}
		})
		// With no pause between tries, the lift comes right behind the revocation.
		for deadline := time.Now().Add(gt.Patience); g.Admin("DELETE", "/api/revocations/"+user, "").Status != http.StatusOK; {
			if time.Now().After(deadline) {
				t.Fatal("there was no revocation to lift")
			}
		}
		revoking.Wait()
		d.expectEverywhere("after the lift", token, 200)
	}
}

func TestAMistypedRequestAboutAUserDoesNothing(t *testing.T) {
	t.Parallel()
	d := spawn(t, 1, nil, withJWT...)
	revoke(t, d.next(), "ann")
	bob := d.next().Dial(tokenOf("bob", time.Now()).in("/signal"))
	for _, c := range []struct{ request, body, cause string }{
		{"POST /api/disconnect?revoke=true", `{"user":"bob"}`, "revoke"},
		{"POST /api/disconnect?topic=a", `{"user":"bob"}`, "topic"},
		{"POST /api/disconnect", `{"user":"bob","topics":"a"}`, "topics"},
		{"POST /api/disconnect", `{"user":"bob","topic":"a","topic":null}`, "twice"},
		{"POST /api/disconnect", `{"user":"ann","user":"bob"}`, "twice"},
		{"DELETE /api/revocations/ann?before=1", "", "before"},
		{"DELETE /api/revocations/ann", `{"user":"cat"}`, "body"},
		{"GET /api/revocations?limt=1", "", "limt"},
		{"GET /api/users/bob?topic=a", "", "topic"},
	} {
		if got := d.api(c.request, c.body, 400); !strings.Contains(got, c.cause) {
			t.Errorf("%s %s: got %s, want %s in it", c.request, c.body, got, c.cause)
		}
	}
	bob.Ping()
	d.expectEverywhere("the revoked user", tokenOf("ann", time.Time{}), 401)
}
