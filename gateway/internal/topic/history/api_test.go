package history_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// withoutIDs takes the event ids, which are opaque, out of the answer to a publication.
func withoutIDs(answer string) string {
	return regexp.MustCompile(`"id":"[^"]+",`).ReplaceAllString(answer, "")
}

func TestEveryProtocolsPublicationsAreKept(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(10))
	listener := g.Subscribe("h/x")
	peer := g.Dial("/peers")
	peer.Send(`{"type":6,"topic":"h/x","data":1,"offset":9,"info":"forged"}`)
	listener.Read()
	listener.Send(`{"type":"publish","topic":"h/x","data":2}`)
	listener.Expect(`{"type":"publish","topic":"h/x","data":2,"clients":1}`)
	gt.Poller{Target: g.Target, ID: "p"}.Post(`{"type":"publish","topic":"h/x","data":3}`)
	answer := publish(t, g.Target, `{"topic":"h/x","data":4,"more":true}`)
	at, err := g.PublishAndWait(t.Context(), "h/x", []byte("five"))
	if err != nil || at.Offset != 5 {
		t.Fatal(at, err)
	}
	gt.EqualJSON(t, withoutIDs(answer), fmt.Sprintf(`{"result":"ok","published":1,"epoch":%q,"offset":4}`, at.Epoch))
	page := regexp.MustCompile(`"client":"\d+"`).ReplaceAllString(g.Admin(http.MethodGet, "/api/history/h%2Fx", "").Body, `"client":"ID"`)
	gt.EqualJSON(t, page, fmt.Sprintf(`{"topic":"h/x","epoch":%q,"offset":5,"complete":true,
		"publications":[{"offset":1,"data":1,%[2]s},{"offset":2,"data":2,%[2]s},{"offset":3,"data":3,%[2]s},
		{"offset":4,"data":4,"more":true},{"offset":5,"data":"five"}]}`, at.Epoch, `"info":{"user":"","client":"ID"}`))
}

func TestPagingAndClearing(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(5))
	epoch := read(t, g.Target, "h").Epoch
	publish(t, g.Target, numbers("h", 1, 7))
	for query, want := range map[string]string{
		"":                             "[3 4 5 6 7] 0 false",
		"limit=2":                      "[3 4] 4 false",
		"limit=2&after=4":              "[5 6] 6 true",
		"after=2&epoch=" + epoch:       "[3 4 5 6 7] 0 true",
		"after=1":                      "[3 4 5 6 7] 0 false",
		"after=7":                      "[] 0 true",
		"after=8":                      "[] 0 false",
		"reverse&limit=2":              "[7 6] 6 false",
		"reverse=true&limit=3&after=6": "[5 4 3] 0 false",
		"reverse=1&after=0":            "[] 0 false",
	} {
		if p := read(t, g.Target, "h?"+query); fmt.Sprint(p.offsets(), p.Next, p.Complete) != want || p.Epoch != epoch || p.Offset != 7 {
			t.Errorf("%s got %+v, want %s", query, p, want)
		}
	}
	for path, want := range map[string]string{
		"plain": "404 --history", "h?limit=0": "400 limit", "h?limit=1001": "400 limit", "h?after=-1": "400 after", "h?reverse=maybe": "400 reverse",
		"h?epoch=x": "400 after", "h?after=1&epoch=x": "410 " + epoch, "h%ff": "400 UTF-8",
	} {
		status, cause, _ := strings.Cut(want, " ")
		if r := g.Admin(http.MethodGet, "/api/history/"+path, ""); fmt.Sprint(r.Status) != status || !strings.Contains(r.Body, cause) {
			t.Errorf("%s got %+v, want %s", path, r, want)
		}
	}

	gt.EqualJSON(t, g.Admin(http.MethodDelete, "/api/history/h", "").Body, `{"result":"ok"}`)
	publish(t, g.Target, numbers("h", 8, 8))
	if p := read(t, g.Target, "h?after=6"); !slices.Equal(p.offsets(), []uint64{8}) || p.Complete || p.Epoch != epoch {
		t.Errorf("after clearing: %+v", p)
	}
}

func TestARetryWithAKeyPublishesNothing(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(10))
	s, epoch := g.Stream("/events?topic=h"), read(t, g.Target, "h").Epoch
	const body = `[{"topic":"h","data":1},{"topic":"plain","data":0},{"topic":"h","data":1}]`
	answer := `{"result":"ok","published":3,"positions":[{"epoch":%[1]q,"offset":1%[2]s},null,{"epoch":%[1]q,"offset":2%[2]s}]%[2]s}`
	gt.EqualJSON(t, withoutIDs(publish(t, g.Target, body, "Idempotency-Key", "k")), fmt.Sprintf(answer, epoch, ""))
	gt.EqualJSON(t, withoutIDs(publish(t, g.Target, body, "Idempotency-Key", "k")), fmt.Sprintf(answer, epoch, `,"repeat":true`))
	if r := g.Admin(http.MethodPost, "/api/publish", numbers("h", 9, 9), "Idempotency-Key", "k"); r.Status != http.StatusUnprocessableEntity {
		t.Errorf("other data under the key got %+v", r)
	}
	publish(t, g.Target, numbers("h2", 9, 9), "Idempotency-Key", "k") // a key is its topic's own
	publish(t, g.Target, numbers("h", 2, 2), "Idempotency-Key", "other")
	expectNumbers(s, "h", 1, 1)
	expectNumbers(s, "h", 1, 2)
}

func TestARetryMaySpellItsJSONAnotherWay(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(100))
	publish(t, g.Target, `{"topic":"h","by":"a","data":{"list":[1,{"x":true,"y":null}],"text":"é <"}}`, "Idempotency-Key", "k")
	for fields, repeats := range map[string]bool{
		`"by": "a", "data": {"list": [ 1, {"x": true, "y": null} ], "text": "é <"}`:    true,
		`"data":{"text":"é <","list":[1,{"y":null,"x":true}]},"by":"a"`:                true,
		`"by":"a","data":{"list":[1,{"x":true,"y":null}],"t\u0065xt":"\u00e9 \u003c"}`: true,
		`"by":"b","by":"a","data":{"list":[1,{"x":true,"y":null}],"text":"é <"}`:       true,
		`"by":"a","by":"b","data":{"list":[1,{"x":true,"y":null}],"text":"é <"}`:       false,
		`"by":"a","data":{"list":[{"x":true,"y":null},1],"text":"é <"}`:                false,
		`"by":"a","data":{"list":["1",{"x":true,"y":null}],"text":"é <"}`:              false,
		`"by":"a","data":{"list":[1,{"x":true,"y":null}],"text":"é<"}`:                 false,
		`"data":{"list":[1,{"x":true,"y":null}],"text":"é <"}`:                         false,
	} {
		r := g.Admin(http.MethodPost, "/api/publish", `{"topic":"h",`+fields+`}`, "Idempotency-Key", "k")
		if repeats && !strings.Contains(r.Body, `"offset":1,"repeat":true`) || !repeats && r.Status != http.StatusUnprocessableEntity {
			t.Errorf("%s: got %d %s", fields, r.Status, r.Body)
		}
	}
}

func TestTheLargestTopicMakesRoom(t *testing.T) {
	t.Parallel()
	const limit = 20_000
	g := gt.Start(t, keeping(1000), func(c *gateway.Config) { c.History.MaxBytes = limit })
	publish(t, g.Target, numbers("h-old", 1, 10))
	publish(t, g.Target, numbers("h-new", 1, 900))
	gt.Eventually(t, "the pool fits", func() bool { return g.Metric("signalbox_history_bytes") <= limit })
	small, kept := read(t, g.Target, "h-old"), g.Metric("signalbox_history_bytes")
	if len(small.Publications) != 10 || kept < limit*0.9 {
		t.Errorf("the history has %v bytes, and %+v", kept, small)
	}
	g.AwaitMetric(`signalbox_history_evicted_total{pool=""}`, float64(900-len(read(t, g.Target, "h-new?limit=1000").Publications)))
	large := fmt.Sprintf(`{"topic":"h","data":%q}`, strings.Repeat("x", limit/2))
	if r := g.Admin(http.MethodPost, "/api/publish", large); r.Status != http.StatusRequestEntityTooLarge || !strings.Contains(r.Body, "--max-history-bytes") {
		t.Errorf("a large publication got %+v", r)
	}
}

func TestWhatWasDeliveredSurvivesAKill(t *testing.T) {
	t.Parallel()
	dir, flags := t.TempDir(), []string{"--history=h", "--history-size=100000", "--protocols=signal,events"}
	g := gt.Spawn(t, dir, flags...)
	sender, epoch := g.Subscribe("h"), read(t, g.Target, "h").Epoch
	for n := 1; n <= 3000; n++ {
		sender.Send(`{"type":"publish","topic":"h","data":%d}`, n)
	}
	const delivered = 2000
	for n := 1; n <= delivered; n++ {
		sender.Expect(`{"type":"publish","topic":"h","data":%d,"clients":1}`, n)
	}
	g.Kill()
	g = gt.Spawn(t, dir, flags...)
	if p := read(t, g.Target, "h"); p.Epoch != epoch || p.Offset < delivered {
		t.Fatalf("after the kill the topic is at %s %d", p.Epoch, p.Offset)
	}
	stream := g.Stream("/events?topic=h&last=100000")
	const firstID = 1 << 24 // of a new store
	for n := 1; n <= delivered; n++ {
		stream.Expect(`{"topic":"h","data":%d,"info":{"user":"","client":"%d"}}`, n, firstID)
	}
}

func TestAProgramReadsAndResumes(t *testing.T) {
	t.Parallel()
	g, ctx := gt.Start(t, keeping(3)), t.Context()
	empty, err := g.History(ctx, "h", gateway.HistoryQuery{})
	if err != nil {
		t.Fatal(err)
	}
	publish(t, g.Target, numbers("h", 1, 4))
	page, err := g.History(ctx, "h", gateway.HistoryQuery{Limit: 1})
	if err != nil || len(page.Messages) != 1 || string(page.Messages[0].Data) != "2" || !page.More || page.Complete || page.Newest.Offset != 4 {
		t.Fatalf("got %+v, %v", page, err)
	}
	resume := func(from gateway.Position, wantRecovered bool) <-chan gateway.Message {
		messages := make(chan gateway.Message)
		recovered, err := g.NewSubscriber(ctx).Resume(ctx, "h", from, func(m gateway.Message) { messages <- m })
		if err != nil || recovered != wantRecovered {
			t.Fatalf("resuming from %+v got %t, %v", from, recovered, err)
		}
		return messages
	}
	whole, late := resume(page.Messages[0].Position, true), resume(empty.Newest, false)
	if err := g.Publish("h", []byte("5")); err != nil {
		t.Fatal(err)
	}
	for i, m := range []gateway.Message{<-late, <-whole, <-whole, <-whole} {
		want := []uint64{5, 3, 4, 5}[i]
		if string(m.Data) != fmt.Sprint(want) || m.Position != (gateway.Position{Epoch: empty.Newest.Epoch, Offset: want}) || m.Missed {
			t.Errorf("got %+v, want %d", m, want)
		}
	}

	if _, err := g.History(ctx, "h", gateway.HistoryQuery{After: &gateway.Position{Epoch: "other"}}); !errors.Is(err, gateway.ErrEpoch) {
		t.Errorf("another epoch got %v", err)
	}
	if _, err := g.PublishAndWait(ctx, "plain", nil); !errors.Is(err, gateway.ErrNoHistory) {
		t.Errorf("a plain topic got %v", err)
	}
	if err := g.ClearHistory(ctx, "h"); err != nil || len(read(t, g.Target, "h").Publications) > 0 {
		t.Errorf("clearing failed: %v", err)
	}
	g.Stop()
	if _, err := g.History(context.Background(), "h", gateway.HistoryQuery{}); !errors.Is(err, gateway.ErrClosed) {
		t.Errorf("a stopped gateway got %v", err)
	}
}

func TestAReplacedSubscriptionStopsItsReplay(t *testing.T) {
	t.Parallel()
	g, ctx := gt.Start(t, keeping(10)), t.Context()
	publish(t, g.Target, numbers("h", 1, 3))
	old, replaced, next := make(chan string, 10), make(chan struct{}), make(chan string, 10)
	if _, err := g.Resume(ctx, "h", gateway.Position{}, func(m gateway.Message) { old <- string(m.Data); <-replaced }); err != nil {
		t.Fatal(err)
	}
	<-old
	publish(t, g.Target, numbers("h", 4, 4)) // waits for the replay
	err := g.Gateway.Subscribe("h", func(m gateway.Message) { next <- string(m.Data) })
	close(replaced)
	if err != nil {
		t.Fatal(err)
	}
	publish(t, g.Target, numbers("h", 5, 5))
	for data := range next {
		if data == "5" {
			break
		}
	}
	if len(old) > 0 {
		t.Errorf("the replaced callback was called %d more times", len(old))
	}
}

// The oldest publications are the first to be read and the next to be dropped.
func TestAPageHasNoHoleThoughPublicationsAreDroppedWhileItIsRead(t *testing.T) {
	t.Parallel()
	const size, count = 50, 3000
	g, ctx := gt.Start(t, keeping(size), func(c *gateway.Config) { c.Fsync = "interval" }), t.Context()
	published := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < count && err == nil; i++ {
			_, err = g.PublishAndWait(ctx, "h", []byte("x"))
		}
		published <- err
	}()
	for len(published) == 0 {
		page, err := g.History(ctx, "h", gateway.HistoryQuery{})
		if err != nil {
			t.Fatal(err)
		}
		for i, m := range page.Messages {
			if first := page.Messages[0].Position.Offset; m.Position.Offset != first+uint64(i) {
				t.Fatalf("a page that starts at offset %d has %d in place %d", first, m.Position.Offset, i)
			}
		}
	}
	if err := <-published; err != nil {
		t.Fatal(err)
	}
}
