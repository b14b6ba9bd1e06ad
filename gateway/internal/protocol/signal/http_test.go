package signal_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"mime/multipart"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func subscribed(g *gt.Target, id, topic string) gt.Poller {
	p := gt.Poller{Target: g, ID: id}
	p.Post(`{"type":"subscribe","topics":[%q]}`, topic)
	return p
}

// numbers returns the data of each message in events.
func numbers(t testing.TB, events ...gt.Event) (all []int) {
	for _, event := range events {
		var batch []struct{ Data int }
		if event.Name != "message" || json.Unmarshal([]byte(event.Data), &batch) != nil {
			t.Errorf("unexpected event %.200v", event)
		}
		for _, m := range batch {
			all = append(all, m.Data)
		}
	}
	return all
}

// collect polls until it has n messages.
func collect(t *testing.T, p gt.Poller, n int) (events []gt.Event) {
	for len(numbers(t, events...)) < n {
		more := p.Poll("&wait=20")
		if len(more) == 0 {
			t.Fatalf("got %v, want %d messages", events, n)
		}
		events = append(events, more...)
	}
	return events
}

func TestTheSpecificationsSamples(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		const path, action = "/wp-admin/admin-ajax.php", "gutenberg_signaling_server"
		post := func(id, message string) {
			t.Helper()
			form := url.Values{"subscriber_id": {id}, "action": {action}, "message": {message}}
			r := g.Do("POST", path, form.Encode(), "Content-Type", "application/x-www-form-urlencoded;charset=UTF-8")
			if r.Status != 200 || r.Body != `{"result":"ok"}` {
				t.Fatalf("got %+v", r)
			}
		}
		get := func(want string) {
			t.Helper()
			r := g.Do("GET", path+"?subscriber_id=1&action="+action, "")
			got := regexp.MustCompile(`id: \d+`).ReplaceAllString(r.Body, "id: N")
			if got != want || r.Header.Get("Content-Type") != "text/event-stream;charset=UTF-8" {
				t.Fatalf("got %+v, want %q", r, want)
			}
		}
		get("retry: 3000\n\n")
		post("1", `{"type":"subscribe","topics":["WordPress","Drupal"]}`)
		post("2", `{"type":"subscribe","topics":["WordPress"]}`)
		post("1", `{"type":"publish","topic":"WordPress","data":"hello I am client 1!"}`)
		gt.Poller{Target: g, ID: "2"}.Poll("&wait=20")
		post("2", `{"type":"publish","topic":"WordPress","data":"Hi client 1 I am client 2"}`)
		post("2", `{"type":"unsubscribe","topics":["WordPress"]}`) // which waits for all nodes
		get("retry: 3000\nid: N\nevent: message\n" +
			`data: [{"type":"publish","topic":"WordPress","data":"hello I am client 1!","clients":2},` +
			`{"type":"publish","topic":"WordPress","data":"Hi client 1 I am client 2","clients":2}]` + "\n\n")
		get("retry: 3000\n\n")

		post("1", `{"type":"publish","topic":"Drupal","data":"never read"}`)
		post("1", `{"type":"unsubscribe","topics":["WordPress","Drupal"]}`)
		post("1", `{"type":"publish","topic":"WordPress","data":"not for me"}`)
		post("1", `{"type":"ping"}`)
		get("retry: 3000\nid: N\nevent: message\n" + `data: [{"type":"pong"}]` + "\n\n")
	}, topicsOnly)
}

func TestHeldRequests(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		p, sender := subscribed(g, "p", "t"), g.Dial("/signal")
		publish := func(n int) { sender.Send(`{"type":"publish","topic":"t","data":%d}`, n) }
		expect := func(events []gt.Event, want ...int) {
			t.Helper()
			if got := numbers(t, events...); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}

		expect(p.Poll("&wait=0.01"))
		answer := make(chan gt.Response)
		go func() {
			r, _ := gt.TryDo("GET", "http://"+g.Addr+p.Path()+"&wait=20", "")
			answer <- r
		}()
		g.AwaitMetric(`signalbox_connections{protocol="polling"}`, 1)
		publish(1)
		first := gt.Events((<-answer).Body)
		expect(first, 1)

		stream := g.Stream(p.Path())
		publish(2)
		second := stream.Next()
		expect([]gt.Event{second}, 2)
		before, _ := strconv.ParseUint(first[0].ID, 10, 64)
		if after, err := strconv.ParseUint(second.ID, 10, 64); err != nil || after <= before {
			t.Fatalf("ids %s, then %s", first[0].ID, second.ID)
		}

		// A new stream replaces the old, and Last-Event-ID brings back what followed.
		again := g.Stream(p.Path(), "Last-Event-ID", first[0].ID)
		stream.ExpectEnd()
		expect([]gt.Event{again.Next()}, 2)

		// No byte of a message starts a line or a field.
		sender.Send("{\r\n\"type\": \"publish\",\n\"topic\": \"t\",\n\"data\": [\n\n\"a\\n\\ndata: b\",\r1\r\n]\n}")
		again.Expect(`[{"type":"publish","topic":"t","data":["a\n\ndata: b",1],"clients":1}]`)

		again.Close() // noticed without a publication
		g.AwaitMetric(`signalbox_connections{protocol="sse"}`, 0)
		publish(3)
		expect(collect(t, p, 1), 3)
	}, topicsOnly)
}

func TestConcurrentReadsLoseNothing(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		const n = 200
		p, sender := subscribed(g, "p", "t"), gt.Poller{Target: g, ID: "sender"}
		var mu sync.Mutex
		seen := map[int]bool{}
		missing := func() int {
			mu.Lock()
			defer mu.Unlock()
			return n - len(seen)
		}
		var readers sync.WaitGroup
		for _, query := range []string{"", "&wait=0.02", "&wait=0.02"} {
			readers.Go(func() {
				for deadline := time.Now().Add(gt.Patience); missing() > 0 && time.Now().Before(deadline); {
					r, _ := gt.TryDo("GET", "http://"+g.Addr+p.Path()+query, "")
					mu.Lock()
					batch := numbers(t, gt.Events(r.Body)...)
					for i, number := range batch {
						seen[number] = true
						if i > 0 && number != batch[i-1]+1 {
							t.Errorf("one sender's messages came as %v", batch)
						}
					}
					mu.Unlock()
				}
			})
		}
		for i := range n {
			sender.Post(`{"type":"publish","topic":"t","data":%d}`, i)
		}
		readers.Wait()
		if missing() > 0 {
			t.Fatalf("%d messages were lost", missing())
		}
	}, topicsOnly)
}

func TestFormsAndRefusals(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		p := subscribed(g, "a b&世", "t")

		var body bytes.Buffer
		parts := multipart.NewWriter(&body)
		_ = parts.WriteField("subscriber_id", p.ID)
		_ = parts.WriteField("message", `{"type":"publish","topic":"t","data":1}`)
		_ = parts.Close()
		g.Do("POST", "/signal", body.String(), "Content-Type", parts.FormDataContentType())
		g.Do("POST", p.Path()+"&message="+url.QueryEscape(`{"type":"publish","topic":"t","data":2}`), "")
		if got := numbers(t, p.Poll("")...); fmt.Sprint(got) != "[1 2]" {
			t.Fatalf("got %v", got)
		}

		// Three of the longest messages, every byte percent-encoded, come back in one poll.
		const envelope = `{"type":"publish","topic":"t","x":"%s"}`
		fill := strings.Repeat("😀", 65000-len(envelope)+2)
		var encoded strings.Builder
		for _, b := range fmt.Appendf(nil, envelope, fill) {
			encoded.WriteString("%" + strconv.FormatUint(uint64(b), 16))
		}
		for range 3 {
			if r := g.Do("POST", p.Path(), "message="+encoded.String()); r.Status != 200 {
				t.Fatalf("got %+v", r)
			}
		}
		if events := p.Poll(""); len(events) != 1 || strings.Count(events[0].Data, fill) != 3 || !json.Valid([]byte(events[0].Data)) {
			t.Fatalf("got %.200v", events)
		}

		for _, c := range []struct {
			path, body string
			status     int
			cause      string
		}{
			{"/signal", `message={}`, 400, "subscriber_id is missing"},
			{"/signal", `subscriber_id=1`, 400, "message is missing"},
			{"/signal", `subscriber_id=%ff&message={}`, 400, "UTF-8"},
			{"/signal", `subscriber_id=1&action=other&message={}`, 400, "action"},
			{"/admin-ajax.php", `subscriber_id=1&message={"type":"ping"}`, 400, "action"},
			{"/signal", `subscriber_id=1&message={`, 400, "invalid JSON"},
			{"/signal", `subscriber_id=1&message={"type":"subscribe","topics":5}`, 400, "topics"},
			{"/signal", `{"type":"ping"}`, 400, "must be a form"},
			{"/signal", "subscriber_id=1&message=" + encoded.String() + "+", 413, "65000 characters"},
		} {
			r := g.Do("POST", c.path, c.body)
			var got struct{ Result, Error string }
			_ = json.Unmarshal([]byte(r.Body), &got)
			if r.Status != c.status || got.Result != "error" || !strings.Contains(got.Error, c.cause) {
				t.Errorf("%.60s got %d %s", c.body, r.Status, r.Body)
			}
		}
		for query, cause := range map[string]string{"": "subscriber_id", "?subscriber_id=1&wait=soon": "wait", "?subscriber_id=1&wait=NaN": "wait"} {
			events := gt.Events(g.Do("GET", "/signal"+query, "").Body)
			if len(events) != 1 || events[0].Name != "error" || !strings.Contains(events[0].Data, cause) {
				t.Errorf("GET %s got %v", query, events)
			}
		}
		g.AwaitMetric("signalbox_polling_subscribers", 1) // refusals made none
	}, topicsOnly)
}

func TestAMailboxSaysThatItOverflowed(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Limits.PendingBytes = 1000 })
	p := subscribed(g.Target, "p", "t")
	for i := range 50 {
		p.Post(`{"type":"publish","topic":"t","data":%d}`, i)
	}
	events := p.Poll("")
	if len(events) != 2 || events[0].Name != "error" || !strings.Contains(events[0].Data, "1000 bytes") {
		t.Fatalf("got %v", events)
	}
	if kept := numbers(t, events[1]); kept[len(kept)-1] != 49 || kept[0] != 50-len(kept) {
		t.Fatalf("kept %v, want the newest", kept)
	}
	if events := p.Poll(""); len(events) != 0 {
		t.Fatalf("told twice: %v", events)
	}
}

func TestSubscriptionsOutliveARestart(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	p := subscribed(g.Target, "p", "kept")
	p.Post(`{"type":"subscribe","topics":["left"]}`)
	p.Post(`{"type":"unsubscribe","topics":["left"]}`)
	p.Post(`{"type":"ping"}`)
	last := p.Poll("")[0].ID

	p.Target = g.Restart().Target
	p.Admin("POST", "/api/publish", `[{"topic":"left","data":0},{"topic":"kept","data":1}]`)
	events := p.Poll("", "Last-Event-ID", last)
	if len(events) != 2 || !strings.Contains(events[0].Data, "may have been missed") || events[1].ID <= last {
		t.Fatalf("got %v after id %s", events, last)
	}
	gt.EqualJSON(t, events[1].Data, `[{"type":"publish","topic":"kept","data":1,"clients":1}]`)
}

func TestOnlyASilentSubscriberIsForgotten(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Polling.Expiry = time.Second })
	listening := gt.Poller{Target: g.Target, ID: "listening"}
	stream := g.Stream(listening.Path())
	listening.Post(`{"type":"subscribe","topics":["t"]}`)
	subscribed(g.Target, "silent", "t")
	g.AwaitMetric("signalbox_polling_subscribers", 1)
	g.Admin("POST", "/api/publish", `{"topic":"t","data":1}`)
	stream.Expect(`[{"type":"publish","topic":"t","data":1,"clients":1}]`)
	stream.Close()
	g.AwaitMetric("signalbox_subscriptions", 0)
	g.Restart().AwaitMetric("signalbox_polling_subscribers", 0)
}

func TestHoldCanBeBoundedOrOff(t *testing.T) {
	for _, hold := range []time.Duration{-1, 20 * time.Millisecond} {
		g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Polling.Hold = hold })
		p := gt.Poller{Target: g.Target, ID: "p"}
		p.Post(`{"type":"ping"}`)
		stream := g.Stream(p.Path())
		stream.Expect(`[{"type":"pong"}]`)
		stream.ExpectEnd()
	}
}

func TestALongPollLeavesItsConnectionReusable(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	p, conn := subscribed(g.Target, "p", "t"), g.Raw()
	conn.Send(strings.Repeat("GET "+p.Path()+"&wait=20 HTTP/1.1\r\nHost: x\r\n\r\n", 2))
	for i := range 2 {
		p.Post(`{"type":"publish","topic":"t","data":%d}`, i)
		if got := numbers(t, gt.Events(conn.Response().Body)...); len(got) != 1 || got[0] != i {
			t.Fatalf("got %v, want %d", got, i)
		}
	}
}

func TestAllMailboxesTogetherStayWithinTheirLimit(t *testing.T) {
	const limit = 200_000
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Limits.TotalPendingBytes = limit })
	big := strings.Repeat("x", 50_000)
	var pollers []gt.Poller
	for i := range 20 {
		pollers = append(pollers, subscribed(g.Target, fmt.Sprint(i), "all"))
	}
	// They share one publication, which so counts once.
	pollers[0].Post(`{"type":"publish","topic":"all","data":1,"x":%q}`, big)
	for _, p := range pollers {
		if got := numbers(t, p.Poll("")...); len(got) != 1 {
			t.Fatalf("got %v", got)
		}
	}

	modest := subscribed(g.Target, "modest", "small")
	modest.Post(`{"type":"publish","topic":"small","data":2}`)
	for _, p := range pollers { // one fills after the other
		p.Post(`{"type":"subscribe","topics":[%q]}`, p.ID)
		p.Post(`{"type":"publish","topic":%q,"x":%q}`, p.ID, big)
	}
	gt.Eventually(t, "the total is within the limit", func() bool { return g.Metric("signalbox_mailbox_bytes") <= limit })
	if got := numbers(t, modest.Poll("")...); len(got) != 1 {
		t.Fatalf("a small mailbox lost its message: %v", got)
	}
}

func TestAStreamsFirstBatchSurvivesADeadConnection(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	p, conn := subscribed(g.Target, "p", "t"), g.Raw()
	conn.Send("GET " + p.Path() + " HTTP/1.1\r\nHost: x\r\nAccept: text/event-stream\r\n\r\n")
	var id string
	for found := false; !found; {
		line, err := conn.Reader.ReadString('\n')
		if err != nil {
			t.Fatal(err)
		}
		id, found = strings.CutPrefix(strings.TrimSpace(line), "id: ")
	}
	p.Post(`{"type":"publish","topic":"t","data":1}`)
	g.AwaitMetric("signalbox_messages_sent_total", 1) // and never read
	if got := numbers(t, p.Poll("", "Last-Event-ID", id)...); len(got) != 1 {
		t.Fatalf("got %v", got)
	}
}

func TestAMailboxFollowsItsOwnersTokens(t *testing.T) {
	const secret = "0123456789abcdef0123456789abcdef"
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Secret: secret} })
	path := func(topics string, expires time.Time) string {
		token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{
			"exp": expires.Unix(), "signalbox": map[string][]string{"subscribe": {topics}},
		}).SignedString([]byte(secret))
		if err != nil {
			t.Fatal(err)
		}
		return "/signal?subscriber_id=p&access_token=" + token
	}
	soon := time.Now().Add(2 * time.Second)
	narrow, wide, brief := path("a", soon.Add(time.Hour)), path("*", soon.Add(time.Hour)), path("*", soon)

	// A stream does not get what only a wider token may read.
	stream := g.Stream(narrow)
	g.Do("POST", wide, `message={"type":"subscribe","topics":["secret"]}`)
	g.Admin("POST", "/api/publish", `{"topic":"secret","data":1}`)
	stream.ExpectEnd()

	// An older token does not shorten what a newer one has granted.
	gt.Eventually(t, "the brief token has expired", func() bool { return g.Do("POST", brief, `message={"type":"subscribe"}`).Status == 401 })
	if got := numbers(t, gt.Events(g.Do("GET", wide, "").Body)...); len(got) != 1 {
		t.Fatalf("got %v", got)
	}
}
