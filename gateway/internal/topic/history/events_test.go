package history_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// openingID returns the id that a stream starts with, before any event.
func openingID(t *testing.T, g *gt.Target, path string) string {
	t.Helper()
	raw := g.Raw()
	defer raw.Close()
	raw.Send("GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
	for {
		line, err := raw.Reader.ReadString('\n')
		if err != nil {
			t.Fatal(err)
		}
		if id, ok := strings.CutPrefix(line, "id: "); ok {
			return strings.TrimSpace(id)
		}
	}
}

func expectGap(t *testing.T, s *gt.Stream, data string) {
	t.Helper()
	if event := s.Next(); event.Name != "gap" || event.Data != data {
		t.Fatalf("got %+v, want the gap %s", event, data)
	}
}

func TestAStreamResumesAcrossTopicsAndRestarts(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(3))
	const path = "/events?topic=h1&topic=h2&topic=plain&topic=h1"
	start := openingID(t, g.Target, path)
	live := g.Stream(path)
	for _, topic := range []string{"h1", "plain", "h2", "h3"} {
		publish(t, g.Target, numbers(topic, 1, 1))
	}
	publish(t, g.Target, numbers("h1", 2, 2))
	first := expectNumbers(live, "h1", 1, 1)
	if id := expectNumbers(live, "plain", 1, 1); id != "" {
		t.Errorf("a topic without history has the id %q", id)
	}
	expectNumbers(live, "h2", 1, 1)
	newest := expectNumbers(live, "h1", 2, 2)

	g = g.Restart()
	fromStart := g.Stream(path, "Last-Event-ID", start)
	expectNumbers(fromStart, "h1", 1, 1)
	streams := []*gt.Stream{fromStart, g.Stream(path + "&last_event_id=" + first), g.Stream(path + "&last=2"),
		g.Stream(path+"&last=9&last_event_id="+start, "Last-Event-ID", first),
		gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=?[12]&topic=h1", "Last-Event-ID", first)}
	for _, s := range streams {
		expectNumbers(s, "h2", 1, 1)
		expectNumbers(s, "h1", 2, 2)
	}
	streams = append(streams, g.Stream(path, "Last-Event-ID", newest), g.Stream(path), g.Stream(path+"&last=0"))
	publish(t, g.Target, numbers("h2", 2, 2))
	for _, s := range streams {
		expectNumbers(s, "h2", 2, 2)
	}
	for _, last := range []string{"-1", "x", ""} {
		if r := g.Do(http.MethodGet, path+"&last="+last, ""); r.Status != http.StatusBadRequest || !strings.Contains(r.Body, "last must be") {
			t.Errorf("last=%s got %+v", last, r)
		}
	}
}

func TestAGapIsAnEventOfItsOwn(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(2))
	const path = "/events?topic=h1&topic=h2"
	start := openingID(t, g.Target, path)
	publish(t, g.Target, numbers("h1", 1, 3))
	publish(t, g.Target, numbers("h2", 1, 2))

	trimmed := g.Stream(path, "Last-Event-ID", start)
	short := g.Stream(path + "&last=100")
	expectGap(t, trimmed, `{"topic":"h1"}`)
	expectGap(t, short, `{"topic":"h1"}`)
	streams := []*gt.Stream{trimmed, short, g.Stream(path + "&last=4")} // what a newcomer did not ask for is no gap
	for _, s := range streams {
		expectNumbers(s, "h1", 2, 3)
		expectNumbers(s, "h2", 1, 2)
	}
	series, _, _ := strings.Cut(start, "-")
	for _, id := range []string{"banana", "1-1", series + "-999", series + "-18446744073709551615"} {
		s := g.Stream(path, "Last-Event-ID", id)
		expectGap(t, s, `{"topic":"h1"}`)
		expectGap(t, s, `{"topic":"h2"}`)
		streams = append(streams, s)
	}
	publish(t, g.Target, numbers("h1", 4, 4))
	for _, s := range streams {
		expectNumbers(s, "h1", 4, 4)
	}
	if got, want := g.Metric(`signalbox_history_resumes_total{recovered="false"}`), 5.0; got != want {
		t.Errorf("%v resumes failed, want %v", got, want)
	}
}

func TestAReplayLargerThanTheBacklogLimitArrivesWhole(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(1000), func(c *gateway.Config) { c.Limits.PendingBytes = 512 << 10 })
	text, count := strings.Repeat("x", 60_000), 300
	item := `{"topic":"h","data":"%s","n":%d}`
	for n := range count {
		publish(t, g.Target, fmt.Sprintf(item, text, n))
	}
	s := g.Stream("/events?topic=h&last=1000")
	publish(t, g.Target, fmt.Sprintf(item, text, count)) // while the stream is still behind
	for n := range count + 1 {
		if event := s.Next(); event.Data != fmt.Sprintf(item, text, n) {
			t.Fatalf("event %d is %s %.80s", n, event.Name, event.Data)
		}
	}
}

// seam has streams reconnect as fast as they can while numbers are published to each of admins in turn.
func seam(t *testing.T, g *gt.Target, admins ...string) {
	const count = 1500
	start := openingID(t, g, "/events?topic=h-seam")
	var publisher sync.WaitGroup
	defer publisher.Wait()
	publisher.Go(func() {
		for n := 1; n <= count; n += 5 {
			url := "http://" + admins[n%len(admins)] + "/api/publish"
			if r, err := gt.TryDo(http.MethodPost, url, numbers("h-seam", n, n+4)); err != nil || r.Status != http.StatusOK {
				t.Errorf("publishing got %+v, %v", r, err)
			}
		}
	})
	for n, id := 1, start; n <= count; n += 12 {
		s := g.Stream("/events?topic=h-seam", "Last-Event-ID", id)
		id = expectNumbers(s, "h-seam", n, min(n+11, count))
		s.Close()
	}
}

func TestTheSeamHasNoGapOrRepeat(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(2000))
	seam(t, g.Target, g.Admins...)
}

func TestAStreamAtTheSubscriptionLimit(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(2), func(c *gateway.Config) { c.Limits.TotalSubscriptions = 3 })
	s := g.Stream("/events?topic=h&topic=a&topic=b")
	publish(t, g.Target, numbers("b", 1, 1))
	expectNumbers(s, "b", 1, 1)

	if r := g.Do(http.MethodGet, "/events?topic=c", ""); r.Status != http.StatusServiceUnavailable {
		t.Errorf("a plain request got %+v", r)
	}
	// Any other status would end an EventSource for good.
	r := g.Do(http.MethodGet, "/events?topic=c", "", "Accept", "text/event-stream")
	if events := gt.Events(r.Body); r.Status != http.StatusOK || len(events) != 1 || !strings.Contains(events[0].Data, "--max-total-subscriptions") {
		t.Errorf("an EventSource got %+v", r)
	}
}

// twoPartitions puts the topics h1 and h4 in different partitions.
func twoPartitions(c *gateway.Config) { c.History.Partitions = 2 }

func TestALargeLastStartsAtTheRightPublication(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keeping(10_000), twoPartitions)
	for n := 1; n <= 6000; n += 500 {
		publish(t, g.Target, numbers("h1", n, n+499))
	}
	for n := 1; n <= 3; n++ {
		publish(t, g.Target, numbers("h4", n, n))
	}
	const path = "/events?topic=h1&topic=h4&last=5003"
	s := g.Stream(path)
	expectNumbers(s, "h1", 1001, 6000)
	expectNumbers(s, "h4", 1, 3)

	g.Admin(http.MethodDelete, "/api/history/h4?offset=1", "")
	s = g.Stream(path)
	expectNumbers(s, "h1", 1000, 6000)
	publish(t, g.Target, numbers("h4", 4, 4))
	expectNumbers(s, "h4", 2, 4)
}

func TestLastGivesTheSameGapsWhetherOrNotTopicsShareAPartition(t *testing.T) {
	t.Parallel()
	for _, partitions := range []int{1, 2} {
		for _, size := range []int{1, 6} { // of the calls
			g := gt.Start(t, keeping(4), func(c *gateway.Config) { c.History.Partitions = partitions })
			publish(t, g.Target, numbers("h1", 1, 4))
			for n := 1; n <= 6; n += size {
				publish(t, g.Target, numbers("h4", n, n+size-1))
			}
			const path = "/events?topic=h1&topic=h4&last="
			expectNumbers(g.Stream(path+"4"), "h4", 3, 6)
			expectGap(t, g.Stream(path+"5"), `{"topic":"h4"}`)

			g.Admin(http.MethodDelete, "/api/history/h4", "")
			expectGap(t, g.Stream(path+"1"), `{"topic":"h4"}`)
			publish(t, g.Target, numbers("h1", 5, 5))
			expectNumbers(g.Stream(path+"1"), "h1", 5, 5)
		}
	}
}

func TestAPatternResumesOverThousandsOfTopics(t *testing.T) {
	t.Parallel()
	const topics = 3000
	g := gt.Start(t, keeping(10))
	start := openingID(t, g.Target, "/events?topic=h")
	var items []string
	for i := range topics {
		items = append(items, fmt.Sprintf(`{"topic":"h%d","data":1}`, i))
	}
	publish(t, g.Target, "["+strings.Join(items, ",")+"]")
	s, seen := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=h*", "Last-Event-ID", start), map[string]bool{}
	for range topics {
		if event := s.Next(); event.Name == "" {
			seen[event.Data] = true
		}
	}
	if len(seen) != topics {
		t.Errorf("%d of %d topics came", len(seen), topics)
	}
	publish(t, g.Target, numbers("h7", 2, 2))
	expectNumbers(s, "h7", 2, 2)
}
