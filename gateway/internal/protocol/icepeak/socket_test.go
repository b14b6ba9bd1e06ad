package icepeak_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/treetest"
)

const (
	reusableURL  = "/icepeak?method=reusable"
	subscribed   = `{"type":"subscribe","paths":[%s],"code":200,"message":"You've been successfully subscribed to the paths","extra":{}}`
	unsubscribed = `{"type":"unsubscribe","paths":[%s],"code":200,"message":"You've been successfully unsubscribed from the paths","extra":{}}`
	update       = `{"type":"update","path":%q,"value":%s}`
)

// message is any message to a reusable connection.
type message struct {
	Type, Path, Message string
	Code                int
	Value, Paths, Extra json.RawMessage
}

func subscribe(s *gt.Socket, path, value string) *gt.Socket {
	s.Send(`{"type":"subscribe","paths":[%q]}`, path)
	s.Expect(subscribed, fmt.Sprintf(`{"path":%q,"value":%s}`, path, value))
	return s
}

func expectMalformed(t *testing.T, s *gt.Socket, kind, cause string) {
	t.Helper()
	m := gt.Decode[message](s)
	if m.Type != kind || m.Code != 400 || m.Message == "" || m.Paths != nil {
		t.Errorf("got %+v", m)
	}
	expectText(t, string(m.Extra), cause)
}

func TestAWriteReachesSubscribersAtAboveAndBelowItsPath(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		put(t, g, "/a/b", `{"c":1}`)
		paths := []string{"", "a/b", "a/b/c", "a/bc"}
		var singles, reusables []*gt.Socket
		for i, value := range []string{`{"a":{"b":{"c":1}}}`, `{"c":1}`, `1`, `null`} {
			single := g.Dial("/icepeak/" + paths[i])
			single.Send("ignored")
			single.SendBinary([]byte{0})
			single.Expect(value)
			singles, reusables = append(singles, single), append(reusables, subscribe(g.Dial("/?method=reusable"), paths[i], value))
		}
		expectUpdates := func(values ...string) {
			t.Helper()
			for i, value := range values {
				if value != "" {
					singles[i].Expect(value)
					reusables[i].Expect(update, paths[i], value)
				}
			}
		}
		put(t, g, "/a/b", `{"c":2}`)
		expectUpdates(`{"a":{"b":{"c":2}}}`, `{"c":2}`, `2`, ``)
		remove(t, g, "/a/b/absent")
		remove(t, g, "/a/b")
		expectUpdates(`{"a":{}}`, `null`, `null`, ``)
		put(t, g, "/a/bc", `3`)
		expectUpdates(`{"a":{"bc":3}}`, ``, ``, `3`)
		remove(t, g, "")
		expectUpdates(`null`, `null`, `null`, `null`)

		for _, s := range append(singles, reusables...) {
			_ = s.Conn.CloseNow()
		}
		g.AwaitMetric("signalbox_icepeak_subscriptions", 0)
	}, only)
}

func TestSubscribeAndUnsubscribeAreIdempotentAndAnsweredInOrder(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		put(t, g, "/a", "1")
		s := g.Dial(reusableURL)
		s.Send(`{"type":"subscribe","paths":["a","b","a"],"token":"ignored without authorisation"}`)
		s.Send("\ufeff" + `{"paths":["a"], "type":"ignored", "\u0074ype":"subscribe", "token":null}` + "\n")
		s.Send(`{"type":"unsubscribe","paths":["b","b","never"]}`)
		s.Send(`{"type":"subscribe","paths":[]}`)
		s.Expect(subscribed, `{"path":"a","value":1},{"path":"b","value":null},{"path":"a","value":1}`)
		s.Expect(subscribed, `{"path":"a","value":1}`)
		s.Expect(unsubscribed, `"b"`)
		s.Expect(subscribed, ``)

		put(t, g, "/b", "2")
		put(t, g, "/a", "3")
		s.Expect(update, "a", "3")
		s.Send(`{"type":"unsubscribe","paths":["b"]}`)
		s.Expect(unsubscribed, ``)
	}, only)
}

func TestBadMessagesGet400OrTheirCloseCodeAndHarmNobodyElse(t *testing.T) {
	g := gt.Start(t, only).Target
	bystander := subscribe(g.Dial(reusableURL), "a", "null")
	for _, kind := range []string{"subscribe", "unsubscribe"} {
		for rest, cause := range map[string]string{
			``:                 "paths",
			`,"paths":5`:       "paths",
			`,"paths":["b",1]`: "paths",
			`,"paths":["b","` + strings.Repeat("/", 128) + `"]`: "--max-json-depth",
		} {
			bystander.Send(`{"type":%q%s}`, kind, rest)
			expectMalformed(t, bystander, kind, cause)
		}
	}
	bystander.Send(`{"type":"subscribe","paths":["b"],"token":5}`)
	expectMalformed(t, bystander, "subscribe", "token")

	largest := `{"type":"unsubscribe","paths":[]}`
	largest += strings.Repeat(" ", 1_000_000-len(largest))
	bystander.Send(largest)
	bystander.Expect(unsubscribed, ``)
	for text, code := range map[string]int{
		largest + " ": 3001, `{`: 3003, ``: 3003, strings.Repeat("[", 60_000): 3003, `null`: 3004, `[]`: 3004,
		`{}`: 3005, `{"type":"update"}`: 3005, `{"type":2}`: 3005, `{"Type":"subscribe","paths":[]}`: 3005, "\"\xff\"": 1007,
	} {
		s := g.Dial(reusableURL)
		s.Send(text)
		if s.ExpectClose(code) == "" {
			t.Errorf("%.20q: closed without a reason", text)
		}
	}
	s := g.Dial(reusableURL)
	s.SendBinary([]byte(`{"type":"subscribe","paths":[]}`))
	s.ExpectClose(3002)
	for _, query := range []string{"?method=single", "?method="} {
		if _, status, _ := gt.TryDial("ws://"+g.Addr+"/icepeak/a"+query, nil); status != http.StatusBadRequest {
			t.Errorf("%s: status %d", query, status)
		}
	}

	put(t, g, "/b", "1")
	put(t, g, "/a", "2")
	bystander.Expect(update, "a", "2")
}

func TestOnlyAnAcceptedSubscribeStopsTheDeadline(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, only, func(c *gateway.Config) { c.Icepeak.FirstSubscriptionDeadline = 2 * time.Second }).Target
	punctual := subscribe(g.Dial(reusableURL), "a", "null")
	refused, silent := g.Dial(reusableURL), g.Raw()
	silent.Send(gt.Handshake(reusableURL))
	refused.Send(`{"type":"subscribe"}`)
	expectMalformed(t, refused, "subscribe", "paths")
	refused.Send(`{"type":"unsubscribe","paths":[]}`)
	refused.Expect(unsubscribed, ``)

	if all, err := io.ReadAll(silent); err != nil || !strings.HasSuffix(string(all), "\r\n\r\n") {
		t.Errorf("want the handshake and nothing more; got %q, %v", all, err)
	}
	if _, err := refused.TryRead(); err == nil || websocket.CloseStatus(err) != -1 {
		t.Errorf("want no close frame; got %v", err)
	}
	g.AwaitMetric(`signalbox_connections{protocol="icepeak"}`, 1)
	put(t, g, "/a", "1")
	punctual.Expect(update, "a", "1")
}

func TestASubscribeOverALimitTakesNoneOfItsPaths(t *testing.T) {
	g := gt.Start(t, only, func(c *gateway.Config) { c.Limits.Subscriptions, c.Limits.TotalSubscriptions = 2, 3 }).Target
	s := subscribe(g.Dial(reusableURL), "a", "null")
	for _, paths := range []string{`"b","c"`, `"b","b","b"`, filler(5000)} {
		s.Send(`{"type":"subscribe","paths":[%s]}`, paths)
		expectMalformed(t, s, "subscribe", "2 subscriptions (--max-subscriptions)")
	}
	put(t, g, "/b", "1")
	subscribe(subscribe(s, "b", "1"), "b", "1")

	other := subscribe(g.Dial(reusableURL), "a", "null")
	other.Send(`{"type":"subscribe","paths":["b"]}`)
	expectMalformed(t, other, "subscribe", "--max-total-subscriptions")
	if _, status, _ := gt.TryDial("ws://"+g.Addr+"/icepeak/a", nil); status != http.StatusServiceUnavailable {
		t.Errorf("a single-path socket over the limit: status %d", status)
	}
}

func TestAClientOverTheMessageRateIsToldSo(t *testing.T) {
	s := gt.Start(t, only, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 1 }).Dial(reusableURL)
	for range 20 {
		s.Send(`{"type":"subscribe","paths":[]}`)
		if m := gt.Decode[message](s); m.Code != 200 {
			expectText(t, string(m.Extra), "--max-message-rate")
			return
		}
	}
	t.Error("never refused")
}

func TestASlowSubscriberSkipsToTheLatestValueOfEachPath(t *testing.T) {
	for name, size := range map[string]int{"whole": 60 << 10, "in pieces": 600 << 10} {
		t.Run(name, func(t *testing.T) {
			g := gt.Start(t, only, func(c *gateway.Config) { c.Limits.PendingBytes = 256 << 10 }).Target
			slow := subscribe(subscribe(g.Dial(reusableURL), "big", "null"), "small", "null")
			put(t, g, "/big/text", filler(size))
			writes := 0
			for ; g.Metric("signalbox_icepeak_skipped_updates_total") == 0; writes += 20 {
				if writes > 5000 {
					t.Fatal("the socket never filled")
				}
				for i := range 20 {
					put(t, g, "/big/n", fmt.Sprint(writes+i+1))
				}
			}
			put(t, g, "/small", "1")
			slow.Send(`{"type":"unsubscribe","paths":[]}`)

			for last, small, answered := -1, false, false; last < writes || !small || !answered; {
				m := gt.Decode[struct {
					Type, Path string
					Value      json.RawMessage
				}](slow)
				small, answered = small || m.Path == "small", answered || m.Type == "unsubscribe"
				if m.Path == "big" {
					var value struct{ N int }
					if err := json.Unmarshal(m.Value, &value); err != nil || value.N <= last || len(m.Value) < size {
						t.Fatalf("got write %d in %d bytes after write %d: %v", value.N, len(m.Value), last, err)
					}
					last = value.N
				}
			}
		})
	}
}

func TestValuesLargerThanTheBacklogLimitArriveWhole(t *testing.T) {
	document := treetest.Document(1 << 20)
	small := func(c *gateway.Config) { c.Limits.PendingBytes, c.Compression = 256<<10, true }
	g := gt.Start(t, only, small).Target
	put(t, g, "", document)
	single := g.Dial("/icepeak")
	reusable := gt.DialURL(t, "ws://"+g.Addr+reusableURL, &websocket.DialOptions{CompressionMode: websocket.CompressionNoContextTakeover})
	if got := single.Read(); got != document {
		t.Fatalf("got %d bytes of %d", len(got), len(document))
	}
	subscribe(reusable, "", document)
	put(t, g, "/z", "1")
	document = strings.TrimSuffix(document, "}") + `,"z":1}`
	single.Expect(document)
	reusable.Expect(update, "", document)

	put(t, g, "", filler(2000))
	single.Expect(filler(2000))
	reusable.Expect(update, "", filler(2000))
}

func TestAStalledDownloadCannotKeepReplacedValuesWithoutBound(t *testing.T) {
	g := gt.Start(t, only, func(c *gateway.Config) { c.Limits.TotalPendingBytes = 2 << 20 }).Target
	put(t, g, "/a", filler(1<<20))
	stalled := g.Dial(reusableURL)
	stalled.Send(`{"type":"subscribe","paths":["a"%s]}`, strings.Repeat(`,"a"`, 100))
	g.AwaitMetric("signalbox_icepeak_subscriptions", 1)
	for range 3 {
		put(t, g, "/a", filler(1<<20))
	}
	g.AwaitMetric("signalbox_icepeak_subscriptions", 0)
	expectText(t, stalled.ExpectClose(1008), "--max-total-pending-bytes")
}
