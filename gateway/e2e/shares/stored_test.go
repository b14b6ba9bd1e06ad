package shares

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestOneUserPushesNobodyOutOfTheHistory(t *testing.T) {
	t.Parallel()
	dir, flags := t.TempDir(), []string{"--history", "*", "--max-history-bytes", "256KiB", "--history-size", "10"}
	g := startIn(t, dir, flags...)
	g.mustPost(ann, "ann", publish("kept", 1000))
	// What a topic has dropped does not count, so a user can go on publishing for ever.
	for range 40 {
		g.mustPost(hog, "hog", publish("ring", 5000))
	}
	flood := func(prefix string) int {
		count, r := untilRefused(t, 100, func(i int) gt.Response { return g.post(hog, "hog", publish(fmt.Sprint(prefix, i), 5000)) })
		expectRefusal(t, r, "--max-history-bytes")
		return count
	}
	flood("first")
	g.mustPost(hog, "hog", publish("ring", 5000))

	s := g.Dial(hog.on("/signal"))
	s.Send(publish("by socket", 5000))
	expectAll(t, s.Read(), shareFlag)
	sdk := g.Dial("/connection/websocket")
	sdk.Send(`{"id":1,"connect":{"token":%q}}`, hog)
	sdk.Read()
	sdk.Send(`{"id":2,"publish":{"channel":"by SDK","data":%q}}`, strings.Repeat("x", 5000))
	expectAll(t, sdk.Read(), shareFlag, `"temporary":true`)

	g.Kill()
	g = startIn(t, dir, flags...)
	if count := flood("second"); count != 0 {
		t.Fatalf("the user stored %d more publications after a restart", count)
	}
	expectAll(t, g.Admin(http.MethodGet, "/api/history/kept", "").Body, `"offset":1`, "xxx")
	g.mustPost(ann, "ann", publish("kept", 5000))
	g.mustPost(admin, "admin", publish("admin", 5000))
	g.Admin(http.MethodDelete, "/api/history/ring", "")
	g.mustPost(hog, "hog", publish("later", 5000))
}

// send returns the response to a Seed send.
func send(s *gt.Socket, queue string, nonce, size int) string {
	s.Send(`{"type":"send","message":{"queueId":%q,"nonce":%d,"content":%q}}`, queue, nonce, strings.Repeat("x", size))
	return s.Read()
}

const accepted = `"status":true`

func TestOneUserLeavesQueuesForOthers(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	// A node that has restarted has forgotten who made the queues, so the share is of those that are left.
	for run, want := range []int{10, 8} {
		g := startIn(t, dir, "--max-queues", "40")
		s := g.Dial(hog.on("/seed"))
		for i := range want {
			expectAll(t, send(s, fmt.Sprint("hog", run, i), 0, 1), accepted)
		}
		expectAll(t, send(g.Dial(hog.on("/seed")), "one more", 0, 1), "--max-queues", shareFlag)
		expectAll(t, send(s, fmt.Sprint("hog", run, 0), 1, 1), accepted)
		expectAll(t, send(g.Dial(ann.on("/seed")), fmt.Sprint("ann", run), 0, 1), accepted)
		g.Terminate()
	}
}

func TestOneUserLeavesRoomInTheStoreForOthers(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-store-bytes", "1MiB")
	s := g.Dial(hog.on("/seed"))
	for nonce := range 5 {
		expectAll(t, send(s, "hog", nonce, 50_000), accepted)
	}
	expectAll(t, send(s, "hog", 5, 50_000), "--max-store-bytes", shareFlag)
	expectAll(t, send(g.Dial(ann.on("/seed")), "ann", 0, 50_000), accepted)

	topics := numbered(strings.Repeat("t", 200), 250)
	_, r := untilRefused(t, 30, func(i int) gt.Response { return g.post(hog, fmt.Sprint("hog", i), subscribe(topics...)) })
	expectRefusal(t, r, "--max-store-bytes")
	g.mustPost(ann, "ann", subscribe(topics...))
	g.mustPost(hog, "hog0", strings.Replace(subscribe(topics...), "subscribe", "unsubscribe", 1))
	g.mustPost(hog, "hog0", subscribe(topics...))
}

func TestOneUserLeavesRoomInTheDocumentForOthers(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-document-bytes", "1MiB")
	put := func(k token, key string) gt.Response {
		return g.Do(http.MethodPut, k.on("/icepeak/"+key), `"`+strings.Repeat("x", 50_000)+`"`)
	}
	mustPut := func(k token, key string) {
		t.Helper()
		if r := put(k, key); r.Status != http.StatusAccepted {
			t.Fatalf("%s: got %+v", key, r)
		}
	}
	count, r := untilRefused(t, 30, func(i int) gt.Response { return put(hog, fmt.Sprint("hog/", i)) })
	expectRefusal(t, r, "--max-document-bytes")
	if count != 5 {
		t.Fatalf("one user stored %d values, want 5", count)
	}
	for range 10 {
		mustPut(hog, "hog/0") // replacing a value adds nothing
	}
	g.Do(http.MethodDelete, hog.on("/icepeak/hog/1"), "")
	mustPut(hog, "hog/1")
	mustPut(ann, "ann")
	g.Do(http.MethodDelete, admin.on("/icepeak/hog"), "")
	mustPut(hog, "hog/0")
}
