package api_test

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func topicsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal", "events"} }

func TestFeedsAndPublishing(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		feed := g.Stream("/events?topic=chat.a&topic=a+b")
		// The last node's feed matches chat.a three times over.
		tail := gt.OpenStream(t, "http://"+g.Admins[len(g.Admins)-1]+"/api/events?pattern=chat.*&pattern=*.a&topic=chat.a")

		r := g.Admin("POST", "/api/publish", "\ufeff[\r\n"+`{"topic":"chat.a","data":{"big":12345678901234567890}},
			{"topic":"chat.b","data":"x\n\ndata: y"}, {"topic":"a b","data":[
			1,

			2]}, {"topic":"chat.a","data":null,"more":1}]`)
		gt.EqualJSON(t, r.Body, `{"result":"ok","published":4}`)
		feed.Expect(`{"topic":"chat.a","data":{"big":12345678901234567890}}`)
		feed.Expect(`{"topic":"a b","data":[1,2]}`)
		feed.Expect(`{"topic":"chat.a","data":null,"more":1}`)
		tail.Expect(`{"topic":"chat.a","data":{"big":12345678901234567890}}`)
		tail.Expect(`{"topic":"chat.b","data":"x\n\ndata: y"}`)
		tail.Expect(`{"topic":"chat.a","data":null,"more":1}`)

		for body, cause := range map[string]string{
			``:                                    "invalid JSON",
			`5`:                                   "not a JSON object",
			`{"data":1}`:                          "topic",
			`{"topic":"a b"}`:                     "data",
			`[{"topic":"a b","data":"half"},[] ]`: "item 1",
			`{"topic":"` + strings.Repeat("x", 256) + `","data":1}`: "255",
		} {
			if r := g.Admin("POST", "/api/publish", body); r.Status != 400 || !strings.Contains(r.Body, cause) {
				t.Errorf("%.40s got %+v", body, r)
			}
		}
		g.Admin("POST", "/api/publish", `{"topic":"a b","data":"whole"}`)
		feed.Expect(`{"topic":"a b","data":"whole"}`)

		for path, status := range map[string]int{"/events": 400, "/events?pattern=*": 400, "/api/topics": 403} {
			if r := g.Do("GET", path, ""); r.Status != status {
				t.Errorf("%s got %+v", path, r)
			}
		}
		if r := g.Admin("GET", "/api/events?pattern=[a", ""); r.Status != 400 || !strings.Contains(r.Body, "never closed") {
			t.Errorf("got %+v", r)
		}

		peer := g.Dial("/peers")
		peer.Send(`{"type":2,"topic":"x/y"}`)
		peer.Read()
		peer.Send(`{"type":5,"topic":"x/y"}`)
		id := gt.Decode[struct{ ID uint64 }](peer).ID
		g.Subscribe("x/y")
		g.Subscribe("x/y")
		const rule = `"rule":{"history":false,"presence":false,"latest":false,"wildcards":false,"batch-delay":0}`
		gt.EqualJSON(t, g.Admin("GET", "/api/topics/x%2Fy", "").Body, fmt.Sprintf(`{"topic":"x/y","peers":[%d],"clients":2,"others":0,%s}`, id, rule))
		gt.EqualJSON(t, g.Admin("GET", "/api/topics/none", "").Body, `{"topic":"none","peers":[],"clients":0,"others":0,`+rule+"}")
	}, topicsOnly)
}

func TestLargeAndSmallItemsOfOneCallKeepTheirOwnData(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	feed := g.Stream("/events?topic=t")
	var items []string
	for i, size := range []int{2000, 1, 3000, 2, 1000} {
		items = append(items, fmt.Sprintf(`{"topic":"t","data":{"n":%d,"text":%q}}`, i, strings.Repeat("世", size)))
	}
	body := " [" + strings.Join(items, ",") + "]"
	if r := g.Admin("POST", "/api/publish", strings.Replace(body, `"n":4`, `"n":04`, 1)); r.Status != 400 {
		t.Errorf("a bad last item got %+v", r)
	}
	gt.EqualJSON(t, g.Admin("POST", "/api/publish", body).Body, `{"result":"ok","published":5}`)
	for _, item := range items {
		feed.Expect(item)
	}
}

func TestAFieldIsDroppedOnlyWhereItClashes(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	feed, signal, peer := g.Stream("/events?topic=t"), g.Subscribe("t"), g.Dial("/peers")
	peer.Send(`{"type":2,"topic":"t"}`)
	peer.Read()
	g.Admin("POST", "/api/publish", `{"topic":"t","data":1,"src":"camera","clients":"all"}`)
	feed.Expect(`{"topic":"t","data":1,"src":"camera","clients":"all"}`)
	signal.Expect(`{"type":"publish","topic":"t","data":1,"src":"camera","clients":1}`)
	if got := peer.Read(); strings.Contains(got, "camera") {
		t.Errorf("the peer got %s", got)
	} else {
		gt.EqualJSON(t, got, `{"type":6,"topic":"t","data":1,"clients":"all","src":0}`)
	}
}

func TestPublishingTakesTheEncodingsThatAPUTTakes(t *testing.T) {
	g := gt.Start(t)
	feed := g.Stream("/events?topic=t")
	const text = `{"topic":"t","data":"é😀"}` + "\r\n"
	encode := func(order binary.AppendByteOrder, units ...uint16) string {
		var body []byte
		for _, unit := range units {
			body = order.AppendUint16(body, unit)
		}
		return string(body)
	}
	marked := utf16.Encode([]rune("\ufeff" + text))
	for body, taken := range map[string]bool{
		encode(binary.LittleEndian, marked...):                true,
		encode(binary.BigEndian, marked...):                   true,
		encode(binary.LittleEndian, marked[1:]...):            false,
		encode(binary.LittleEndian, marked...)[:21]:           false,
		encode(binary.LittleEndian, 0xfeff, '"', 0xd800, '"'): false,
		"\xff\xfe": false,
	} {
		put, published := g.Do("PUT", "/icepeak/t", body), g.Admin("POST", "/api/publish", body)
		if taken != (put.Status == 202) || taken != (published.Status == 200) || !taken && put.Body != published.Body {
			t.Errorf("%q: the PUT got %+v, and publishing %+v", body, put, published)
		}
		if taken {
			feed.Expect(text)
		}
	}
}

func TestPagesListEachTopicOnce(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	topics := []string{""}
	for i := range 700 {
		topics = append(topics, fmt.Sprint("topic ", i))
	}
	g.Subscribe(topics...)
	seen := map[string]int{}
	for next, pages := "", 0; pages == 0 || next != ""; pages++ {
		var page struct {
			Topics []struct {
				Topic       string
				Subscribers int
			}
			Next string
		}
		if err := json.Unmarshal([]byte(g.Admin("GET", "/api/topics?limit=7&after="+next, "").Body), &page); err != nil || len(page.Topics) > 7 {
			t.Fatal(err, page)
		}
		for _, topic := range page.Topics {
			seen[topic.Topic] += topic.Subscribers
		}
		next = page.Next
	}
	for _, topic := range topics {
		if seen[topic] != 1 {
			t.Fatalf("%q was listed %d times", topic, seen[topic])
		}
	}
}

func TestAnotherOriginsPageCannotCallTheAPI(t *testing.T) {
	g := gt.Start(t, topicsOnly)
	listener := g.Subscribe("t")
	for _, header := range [][]string{
		{"Origin", "https://example.com"},
		{"Origin", "null"},
		{"Sec-Fetch-Site", "cross-site"},
		{"Host", "rebound.example.com:8081", "Origin", "http://rebound.example.com:8081"},
	} {
		for _, method := range []string{"POST", "OPTIONS"} {
			r := g.Admin(method, "/api/publish", `{"topic":"t","data":1}`, header...)
			if r.Status != 403 || r.Header.Get("Access-Control-Allow-Origin") != "" {
				t.Errorf("%s with %v got %+v", method, header, r)
			}
		}
	}
	g.Admin("POST", "/api/publish", `{"topic":"t","data":2}`, "Origin", "http://"+g.Admins[0], "Sec-Fetch-Site", "same-origin")
	listener.Expect(`{"type":"publish","topic":"t","data":2,"clients":1}`)
}

func TestStreamsThatVanishLeaveNothingBehind(t *testing.T) {
	g := gt.Start(t)
	before := g.Metric("go_goroutines")
	var conns []*gt.Raw
	for i := range 1000 {
		conn := g.Raw()
		path := []string{"/events?topic=", "/signal?subscriber_id="}[i%2]
		conn.Send(fmt.Sprintf("GET %s%d HTTP/1.1\r\nHost: x\r\nAccept: text/event-stream\r\n\r\n", path, i))
		conns = append(conns, conn)
	}
	g.AwaitMetric(`signalbox_connections{protocol="events"}`, 500)
	g.AwaitMetric(`signalbox_connections{protocol="sse"}`, 500)
	gt.Eventually(t, "held streams have no goroutines", func() bool { return g.Metric("go_goroutines") < before+20 })
	for _, conn := range conns {
		_ = conn.Close()
	}
	for _, series := range []string{`signalbox_connections{protocol="events"}`, `signalbox_connections{protocol="sse"}`, "signalbox_subscriptions"} {
		g.AwaitMetric(series, 0)
	}
}
