package login

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// sessions is a back end whose session cookie is the user's name. It has banned eve.
func sessions(w http.ResponseWriter, r *http.Request) {
	user := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer key-of-")
	if session, err := r.Cookie("session"); err == nil {
		user = session.Value
	}
	switch user {
	case "":
		w.WriteHeader(http.StatusUnauthorized)
	case "eve":
		w.WriteHeader(http.StatusForbidden)
	default:
		_, _ = fmt.Fprintf(w, `{"sub":%q,%s}`, user, everything)
	}
}

func asking(backend *server) gt.Option {
	return func(c *gateway.Config) {
		withOrigins(c)
		c.Auth.URL = backend.URL + "/auth?app=chat"
	}
}

func TestTheBackEndDecidesInEveryProtocol(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		backend := serve(t, sessions)
		d := start(asking(backend))
		d.expectEveryProtocol("a session", cookie("session=ann"), 200)
		d.expectEveryProtocol("an API key", credentials{token: "key-of-ann"}, 200)
		d.expectEveryProtocol("nothing", credentials{}, 401)
		d.expectEveryProtocol("a banned user", cookie("session=eve"), 403)
		d.expectEverywhere("a line break in a token", credentials{token: "key-of-ann\r\nCookie: session=ann"}, 401)
		if r := d.next().Do("PUT", "/icepeak/a", `"body"`, cookie("session=ann").header...); r.Status != 202 {
			t.Errorf("a request whose body waited for the answer: %+v", r)
		}
		for _, message := range []string{`{"type":"subscribe","topics":["t"]}`, `{"type":"ping"}`, `{"type":"ping"}`} {
			if r := post(d.next(), "/signal?subscriber_id=s", cookie("session=ann"), message); r.Status != 200 {
				t.Errorf("polling through another node: %+v", r)
			}
			if r := post(d.next(), "/signal?subscriber_id=s", cookie("session=bob"), message); r.Status != 403 {
				t.Errorf("another user's subscriber: %+v", r)
			}
		}

		backend.behave(answer(200, fmt.Sprintf(`{"exp":%d,"signalbox":{"subscribe":["a"]}}`, time.Now().Unix()+3600)))
		if r := d.next().Do("GET", "/events?topic=b", "", cookie("session=narrow").header...); r.Status != 403 {
			t.Errorf("a topic outside the answer: %+v", r)
		}
		if r := d.next().Do("GET", "/api/topics", "", cookie("session=narrow").header...); r.Status != 403 {
			t.Errorf("the API without admin: %+v", r)
		}
		backend.behave(answer(200, `{"exp":1}`))
		d.expectEverywhere("an answer that has expired", cookie("session=late"), 401)
	})
}

func TestTheBackEndLearnsWhatAuthRequestWouldTellIt(t *testing.T) {
	t.Parallel()
	seen := make(chan *http.Request, 1)
	backend := serve(t, func(w http.ResponseWriter, r *http.Request) {
		seen <- r
		_, _ = w.Write([]byte("\ufeff{}"))
	})
	g := deploy(t, 1, asking(backend), withSecret).next()
	const odd = `b="x y";flag; c={"j":[1,2]}; d=é==`
	client := g.Raw()
	client.Send("GET /signal?subscriber_id=a%20b HTTP/1.1\r\nHost: rt.example\r\nOrigin: " + site + "\r\nCookie: a=1\r\ncookie: " + odd + "\r\n" +
		"Authorization: Basic YTpi\r\nX-Forwarded-For: 10.9.8.7\r\nX-Forwarded-Proto: https\r\nX-Private: 1\r\n\r\n")
	if r := client.Response(); r.Status != 200 {
		t.Fatalf("got %+v", r)
	}
	r := <-seen
	want := http.Header{
		"Cookie": {"a=1; " + odd}, "Authorization": {"Basic YTpi"}, "Origin": {site}, "Accept": {"application/json"}, "User-Agent": {"signalbox"},
		"X-Forwarded-For": {"127.0.0.1"}, "X-Forwarded-Method": {"GET"}, "X-Forwarded-Proto": {"http"},
		"X-Forwarded-Host": {"rt.example"}, "X-Forwarded-Uri": {"/signal?subscriber_id=a%20b"},
	}
	if got := fmt.Sprint(r.Method, r.RequestURI, r.Header); got != fmt.Sprint("GET", "/auth?app=chat", want) {
		t.Errorf("got  %s\nwant %v", got, want)
	}

	// A token is judged by its key alone.
	for token, want := range map[string]int{signed(everything): 200, signed(`"exp":1`): 401, mint(jwt.SigningMethodHS256, []byte("other"), "", ""): 401} {
		if r := (credentials{token: token}).try(g); r.Status != want || backend.calls.Load() != 1 {
			t.Errorf("got %+v after %d calls, want %d", r, backend.calls.Load(), want)
		}
	}
}

func TestTheBackEndLearnsAsMuchOfALaterTokenAsOfTheFirst(t *testing.T) {
	t.Parallel()
	seen := make(chan http.Header, 8)
	backend := serve(t, func(w http.ResponseWriter, r *http.Request) {
		seen <- r.Header
		answer(200, `{"sub":"ann",`+everything+`}`)(w, r)
	})
	g := deploy(t, 1, asking(backend)).next()
	for _, inHandshake := range [][]string{nil, {"Authorization", "Basic YTpi"}, {"Authorization", "Bearer old"}} {
		conn, client, _ := dial(t, g, "/connection/websocket?app=1", credentials{header: append(cookie("a=1").header, inHandshake...)})
		for _, method := range []string{"connect", "refresh", "subscribe", "sub_refresh"} {
			token := fmt.Sprint(method, inHandshake) // no cached answer fits
			send(conn, fmt.Sprintf(`{"id":1,%q:{"channel":"a","token":%q}}`, method, token))
			if reply := client.next(); !strings.HasPrefix(reply, `{"id":1,"`+method) {
				t.Fatalf("%s: got %s", token, reply)
			}
			want := http.Header{
				"Cookie": {"a=1"}, "Authorization": {"Bearer " + token}, "Origin": {site}, "Accept": {"application/json"}, "User-Agent": {"signalbox"},
				"X-Forwarded-For": {"127.0.0.1"}, "X-Forwarded-Method": {"GET"}, "X-Forwarded-Proto": {"http"},
				"X-Forwarded-Host": {g.Addr}, "X-Forwarded-Uri": {"/connection/websocket?app=1"},
			}
			if got := <-seen; fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("got  %v\nwant %v", got, want)
			}
		}
		send(conn, `{"id":1,"refresh":{}}`)
		client.expect(t, "a renewal without a token", "closed 3500")
	}
}

func TestWithoutAListOfOriginsTheBackEndGetsNoCookies(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(asking(serve(t, sessions)), func(c *gateway.Config) { c.AllowOrigins = nil })
		d.expectEverywhere("an API key", credentials{token: "key-of-ann"}, 200)
		if r := cookie("session=ann").try(d.next()); r.Status != 401 || !strings.Contains(r.Body, "--allow-origin") {
			t.Errorf("got %+v", r)
		}
	})
}

func TestAnyOtherAnswerIs503(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		elsewhere, backend := serve(t, sessions), serve(t, sessions)
		d, ann := start(asking(backend)), cookie("session=ann")
		broken := faults(elsewhere.URL)
		maps.Copy(broken, nonsense)
		broken["204"], broken["a malformed claim"] = answer(204, ""), answer(200, `{"signalbox":{"subscribe":"*"}}`)
		for name, handler := range broken {
			backend.behave(handler)
			d.expectEverywhere(name, ann, 503)
		}
		d.expectEveryProtocol("a failing back end", ann, 503)
		// An EventSource would give up for good on a 503.
		stream(t, d.next(), "/events?topic=a", ann).expect(t, "an EventSource", "--auth-url")
		if logs := d.nodes[0].Logs(); elsewhere.calls.Load() > 0 || strings.Count(logs, "the back end cannot decide") != 1 {
			t.Errorf("%d redirects were followed, and the outage should be logged once:\n%s", elsewhere.calls.Load(), logs)
		}

		backend.behave(sessions)
		d.expectEverywhere("a failure is not cached", ann, 200)
		backend.CloseClientConnections()
		d.expectEverywhere("after the back end has closed its idle connections", cookie("session=bob"), 200)
		backend.Close()
		d.expectEverywhere("a back end that is gone", cookie("session=cat"), 503)
	})
}

func TestAStalledBackEndCostsOnlyThoseWhoWaitForIt(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(asking(serve(t, after(nil, nil))), withSecret, func(c *gateway.Config) { c.Auth.Timeout = 200 * time.Millisecond })
		d.expectEveryProtocol("a stalled back end", cookie("session=ann"), 503)
		d.expectEveryProtocol("a token", tokenOf("bob", time.Now()), 200)
	})
}

func TestIcepeaksDeadlineDoesNotCountTheWaitForTheBackEnd(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	backend := serve(t, after(release, sessions))
	g := deploy(t, 1, asking(backend), func(c *gateway.Config) { c.Icepeak.FirstSubscriptionDeadline = 2 * time.Second }).next()
	var clients []*client
	for _, user := range []string{"ann", "eve"} {
		conn, client, _ := dial(t, g, "/icepeak?method=reusable", cookie("session="+user))
		send(conn, `{"type":"subscribe","paths":["a"]}`)
		clients = append(clients, client)
	}
	_, silent, _ := dial(t, g, "/icepeak?method=reusable", credentials{})
	silent.expect(t, "a client that sends nothing", "failed to")
	close(release)
	clients[0].expect(t, "ann", `"code":200`)
	g.AwaitMetric(`signalbox_closes_total{reason="subscription_deadline"}`, 2)
}

func TestAStormDoesNotFloodTheBackEnd(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		const maxCalls, users, tabs = 2, 10, 3
		var inFlight, peak atomic.Int64
		release := make(chan struct{})
		backend := serve(t, func(w http.ResponseWriter, r *http.Request) {
			for now, seen := inFlight.Add(1), peak.Load(); now > seen; seen = peak.Load() {
				peak.CompareAndSwap(seen, now)
			}
			<-release
			inFlight.Add(-1)
			sessions(w, r)
		})
		d := start(asking(backend), func(c *gateway.Config) { c.Auth.MaxCalls, c.Auth.CacheTime = maxCalls, time.Hour })
		nodes := int64(len(d.nodes))
		var storm sync.WaitGroup
		for _, node := range d.nodes {
			for i := range users * tabs {
				storm.Go(func() {
					if r := cookie(fmt.Sprint("session=", i%users)).try(node.Target); r.Status != 200 {
						t.Errorf("got %+v", r)
					}
				})
			}
			node.AwaitMetric("signalbox_auth_reused_total", users*(tabs-1))
		}
		gt.Eventually(t, "the calls are in flight", func() bool { return inFlight.Load() >= maxCalls*nodes })
		close(release)
		storm.Wait()
		for range 3 {
			d.expectEverywhere("polling", cookie("session=0"), 200)
			d.expectEverywhere("a banned user's polling", cookie("session=eve"), 403)
		}
		if calls := backend.calls.Load(); calls != (users+1)*nodes || peak.Load() != maxCalls*nodes {
			t.Errorf("%d calls, at most %d at once; want %d and %d", calls, peak.Load(), (users+1)*nodes, maxCalls*nodes)
		}

		// A disconnect has the back end asked again at once.
		backend.behave(answer(403, ""))
		d.api("POST /api/disconnect", `{"user":"0"}`, 200)
		d.expectEverywhere("the user who was disconnected", cookie("session=0"), 403)
		d.expectEverywhere("another user", cookie("session=1"), 200)
	})
}

func TestTheQueueForTheBackEndIsBounded(t *testing.T) {
	t.Parallel()
	const room, clients = 1 + 64, 70
	release := make(chan struct{})
	g := deploy(t, 1, asking(serve(t, after(release, sessions))), func(c *gateway.Config) { c.Auth.MaxCalls = 1 }).next()
	answers := make(chan gt.Response)
	for i := range clients {
		go func() { answers <- cookie(fmt.Sprint("session=", i)).try(g) }()
	}
	for range clients - room {
		if r := <-answers; r.Status != 503 || !strings.Contains(r.Body, "--max-auth-calls") {
			t.Errorf("got %+v", r)
		}
	}
	close(release)
	for range room {
		if r := <-answers; r.Status != 200 {
			t.Errorf("got %+v", r)
		}
	}
}

func TestACachedAnswerRunsOut(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		backend := serve(t, sessions)
		d := start(asking(backend), func(c *gateway.Config) { c.Auth.CacheTime = 100 * time.Millisecond })
		d.expectEverywhere("a session", cookie("session=ann"), 200)
		backend.behave(answer(401, ""))
		d.awaitEverywhere("the log-out has taken effect", cookie("session=ann"), 401)
	})
}

func TestAFunctionCanStandInForTheBackEnd(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		decide := func(_ context.Context, r gateway.AuthRequest) (claim.Set, error) {
			claims := claim.Set{Icepeak: &claim.Icepeak{Version: 1, Whitelist: []claim.Rule{{Prefix: []string{"a"}, Modes: []claim.Mode{claim.Read}}}}}
			claims.Subject = r.Cookie("session")
			switch {
			case !r.Addr.IsLoopback() || !strings.HasPrefix(r.URL, "http://127.0.0.1:"):
				t.Errorf("got %+v", r)
			case claims.Subject == "":
				return claims, gateway.ErrUnauthenticated
			case claims.Subject == "eve":
				return claims, fmt.Errorf("banned by moderator 7: %w", gateway.ErrForbidden)
			case claims.Subject == "broken":
				return claims, errors.New("cannot reach db.internal")
			case claims.Subject == "bug":
				panic("a bug")
			}
			return claims, nil
		}
		d := start(withOrigins, func(c *gateway.Config) { c.AuthFunc, c.Grants.Subscribe = decide, []string{"a"} })
		for user, want := range map[string]int{"ann": 200, "": 401, "eve": 403, "broken": 503, "bug": 503} {
			d.expectEveryProtocol(user, cookie("session="+user), want)
			if r := cookie("session=" + user).try(d.next()); strings.Contains(r.Body, "db.internal") || strings.Contains(r.Body, "moderator") {
				t.Errorf("the function's own words reached the client: %+v", r)
			}
		}
	})
}
