package icepeak_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/treetest"
)

func TestMain(m *testing.M) { gt.Main(m) }

// only serves Icepeak alone, with deadlines that a busy machine cannot miss. The tests' sockets answer pings only
// while they read.
func only(c *gateway.Config) {
	c.Protocols, c.Icepeak.FirstSubscriptionDeadline = []string{"icepeak"}, gt.Patience
	c.PingInterval = time.Hour
}

// expect sends a request for a path of the document, and returns the body of a response with the given status.
func expect(t testing.TB, g *gt.Target, status int, method, path, body string) string {
	t.Helper()
	r := g.Do(method, "/icepeak"+path, body)
	if r.Status != status {
		t.Fatalf("%s %.80s: %d %.200s, want %d", method, path, r.Status, r.Body, status)
	}
	return r.Body
}

func put(t testing.TB, g *gt.Target, path, value string) {
	t.Helper()
	expect(t, g, http.StatusAccepted, http.MethodPut, path, value)
}

func remove(t testing.TB, g *gt.Target, path string) {
	t.Helper()
	expect(t, g, http.StatusAccepted, http.MethodDelete, path, "")
}

func expectValue(t testing.TB, g *gt.Target, path, want string) {
	t.Helper()
	if got := expect(t, g, http.StatusOK, http.MethodGet, path, ""); got != want {
		t.Fatalf("GET %s: %.200s (%d bytes), want %.200s (%d bytes)", path, got, len(got), want, len(want))
	}
}

func expectText(t testing.TB, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%.300q does not mention %q", got, part)
	}
}

func filler(size int) string { return `"` + strings.Repeat("x", size-2) + `"` }

func nested(depth int) string {
	return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth)
}

func TestRESTReadsAndWritesByPath(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		expectValue(t, g, "", `{}`)
		expect(t, g, http.StatusNotFound, http.MethodGet, "/a", "")

		put(t, g, "/a/b?durable", `[ {"c": 12345678901234567890} ]`)
		expectValue(t, g, "/", `{"a":{"b":[{"c":12345678901234567890}]}}`)
		expect(t, g, http.StatusNotFound, http.MethodGet, "/a/b/0", "")
		remove(t, g, "/a/b/0")
		remove(t, g, "/x/y")
		expectValue(t, g, "", `{"a":{"b":[{"c":12345678901234567890}]}}`)

		put(t, g, "/a/b/c", `null`)
		expectValue(t, g, "/a/b/c", `null`)
		remove(t, g, "/a/b/c")
		put(t, g, "/a/x%2Fy/../%C3%A9%22/", `1`)
		expectValue(t, g, "/%61", `{"b":{},"x/y":{"..":{"é\"":{"":1}}}}`)

		if r := g.Do(http.MethodHead, "/icepeak/a/b", ""); r.Status != 200 || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("HEAD: %+v", r)
		}
		if r := g.Do(http.MethodPut, "/icepeak", `"a=b"`, "Content-Type", "multipart/form-data; boundary=x"); r.Status != 202 {
			t.Errorf("PUT as a form: %+v", r)
		}
		expectValue(t, g, "", `"a=b"`)
		remove(t, g, "")
		expectValue(t, g, "", `null`)
	}, only)
}

func TestBodiesLoadAsPeopleSaveThemOrAreRefusedByCause(t *testing.T) {
	g := gt.Start(t, only).Target
	for _, body := range []string{"\ufeff[\"é\"]", "[\r\n\t\"é\"\r\n]\r\n", "\xff\xfe[\x00\"\x00\xe9\x00\"\x00]\x00"} {
		remove(t, g, "/a")
		put(t, g, "/a", body)
		expectValue(t, g, "/a", `["é"]`)
	}
	for body, cause := range map[string]string{
		"":                         "empty",
		"{":                        "unexpected end",
		"1 2":                      "after the value",
		"\"caf\xe9\"":              "UTF-8",
		"[\x001\x00]\x00":          "UTF-16",
		`{"\ud800":1}`:             "surrogate",
		strings.Repeat("[", 60000): "128 levels (--max-json-depth)",
	} {
		expectText(t, expect(t, g, http.StatusBadRequest, http.MethodPut, "/a", body), cause)
	}
	expectText(t, expect(t, g, http.StatusBadRequest, http.MethodPut, "/%ff", "1"), "UTF-8")
	expectText(t, expect(t, g, http.StatusBadRequest, http.MethodPut, strings.Repeat("/a", 129), "1"), "--max-json-depth")
	expect(t, g, http.StatusMethodNotAllowed, http.MethodPost, "/a", "1")

	raw := g.Raw()
	raw.Send(fmt.Sprintf("PUT /icepeak/a HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n", 8<<20+1))
	if r := raw.Response(); r.Status != http.StatusRequestEntityTooLarge {
		t.Errorf("a body over the limit: %+v", r)
	}
	expectValue(t, g, "", `{"a":["é"]}`)
}

func TestTheLargestAndDeepestValuesOutliveARestart(t *testing.T) {
	node := gt.Start(t, only)
	records, deepPath := treetest.Document(1<<20), strings.Repeat("/a", 128)
	put(t, node.Target, deepPath, nested(128))
	put(t, node.Target, "/records", records)
	put(t, node.Target, "/text", filler(8<<20))
	expectValue(t, node.Restart().Target, "", `{"a":`+nested(255)+`,"records":`+records+`,"text":`+filler(8<<20)+`}`)
}

func TestAFullDocumentRefusesGrowthWith503(t *testing.T) {
	g := gt.Start(t, only, func(c *gateway.Config) { c.Icepeak.MaxDocumentBytes = 100 }).Target
	put(t, g, "/a", filler(90))
	expectText(t, expect(t, g, http.StatusServiceUnavailable, http.MethodPut, "/b", "12345"), "100 bytes (--max-document-bytes)")
	g.AwaitMetric(`signalbox_refusals_total{reason="document_bytes"}`, 1)
	remove(t, g, "/a")
	put(t, g, "/b", "12345")
}

func TestAnIcepeakListenerHasTheDocumentAtItsRoot(t *testing.T) {
	g := gt.Start(t, only, func(c *gateway.Config) { c.Listen = []string{"icepeak=127.0.0.1:0"} }).Target
	g.Do(http.MethodPut, "/healthz/icepeak", "1")
	g.Dial("/").Expect(`{"healthz":{"icepeak":1}}`)
	subscribe(g.Dial("/?method=reusable"), "healthz/icepeak", "1")
}

// burst sends count PUTs over the given number of connections, and returns how many were not answered with 202.
func burst(g *gt.Target, connections, count int) (refused int) {
	sockets := make([]*gt.Raw, connections)
	for i := range sockets {
		sockets[i] = g.Raw()
	}
	var mu sync.Mutex
	var writers sync.WaitGroup
	for first, raw := range sockets {
		writers.Go(func() {
			defer raw.Close()
			for i := first; i < count; i += connections {
				_, _ = fmt.Fprintf(raw, "PUT /icepeak/records/%08d/n HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\n1", i*7919%10_000)
				r, err := http.ReadResponse(raw.Reader, nil)
				if err != nil || r.Body.Close() != nil || r.StatusCode != http.StatusAccepted {
					mu.Lock()
					refused++
					mu.Unlock()
				}
			}
		})
	}
	writers.Wait()
	return refused
}

func TestABurstOfTenThousandPUTsIsStoredWhole(t *testing.T) {
	g := gt.Start(t, only).Target
	if refused := burst(g, 1000, 10_000); refused != 0 {
		t.Errorf("%d were refused", refused)
	}
	if stored := strings.Count(expect(t, g, http.StatusOK, http.MethodGet, "", ""), `"n":1`); stored != 10_000 {
		t.Errorf("%d were stored", stored)
	}
}
