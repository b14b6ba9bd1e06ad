package mistakes

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestACallWithAParameterThatItWouldIgnoreDoesNothing(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--history", "t")
	expect(t, g.Admin(http.MethodPost, "/api/publish", `{"topic":"t","data":"kept"}`), http.StatusOK)
	for _, c := range []struct{ method, path, body, cause string }{
		{http.MethodDelete, "/api/history/t?offset=", "", "offset"},
		{http.MethodDelete, "/api/history/t?limit=1", "", "limit"},
		{http.MethodDelete, "/api/history/t", `{"offset":2}`, "no body"},
		{http.MethodDelete, "/api/queues/q?before=5", "", "before"},
		{http.MethodDelete, "/api/revocations/ann?dry_run", "", "dry_run"},
		{http.MethodPost, "/api/disconnect?topic=t", `{"user":"ann"}`, "topic"},
		{http.MethodPost, "/api/publish?idempotency_key=1", `{"topic":"t","data":2}`, "idempotency_key"},
		{http.MethodGet, "/api/history/t?offset=2", "", "after"},
		{http.MethodGet, "/api/history/t?after=0&%61fter=1", "", "repeated"},
		{http.MethodGet, "/api/topics?prefix=a", "", "prefix"},
		{http.MethodGet, "/api/events?topics=t", "", "topics"},
	} {
		expect(t, g.Admin(c.method, c.path, c.body), http.StatusBadRequest, c.cause)
	}
	expect(t, g.Admin(http.MethodGet, "/api/history/t?limit=5&reverse&&access_token=a", ""), http.StatusOK, `[{"offset":1,"data":"kept"}]`)
	gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?topic=a&topic=t&pattern=b*&pattern=c*&last=1").Expect(`{"topic":"t","data":"kept"}`)
}

func TestAnIcepeakWriteWithAParameterThatItWouldIgnoreDoesNothing(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir())
	expect(t, g.Do(http.MethodPut, "/icepeak/users?durable&auth=a", `{"3":1,"4":1}`), http.StatusAccepted)
	expect(t, g.Do(http.MethodDelete, "/icepeak/users?id=3", ""), http.StatusBadRequest, "unknown parameter")
	expect(t, g.Do(http.MethodPut, "/icepeak/users?merge=true", `{"5":1}`), http.StatusBadRequest, "merge")
	expect(t, g.Do(http.MethodGet, "/icepeak/users?_=1", ""), http.StatusOK, `{"3":1,"4":1}`)
}

func TestAWriteWithAConditionThatItWouldIgnoreDoesNothing(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--history", "t")
	expect(t, g.Do(http.MethodPut, "/icepeak/lock", `"ann"`), http.StatusAccepted)
	expect(t, g.Do(http.MethodPut, "/icepeak/lock", `"bob"`, "If-None-Match", "*"), http.StatusBadRequest, "If-None-Match")
	expect(t, g.Do(http.MethodDelete, "/icepeak/lock", "", "If-Match", `"bob"`), http.StatusBadRequest, "If-Match")
	expect(t, g.Do(http.MethodGet, "/icepeak/lock", "", "If-None-Match", `"1"`), http.StatusOK, `"ann"`)
	expect(t, g.Admin(http.MethodDelete, "/api/history/t", "", "If-Match", `"2"`), http.StatusBadRequest, "If-Match")
}

func TestAnIcepeakWriteMayCarryParametersForTheBackEnd(t *testing.T) {
	t.Parallel()
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"sub":"ann","icepeak":{"version":1,"whitelist":[{"prefix":[],"modes":["write"]}]}}`)
	}))
	defer backEnd.Close()
	g := gt.Spawn(t, t.TempDir(), "--auth-url", backEnd.URL)
	expect(t, g.Do(http.MethodPut, "/icepeak/a?ticket=1", "1"), http.StatusAccepted)
}

// expectNonePublished runs a call that must fail, and checks that nobody gets any of its items.
func expectNonePublished(t *testing.T, g *gt.Target, call func()) {
	t.Helper()
	stream := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=*")
	defer stream.Close()
	call()
	expect(t, g.Admin(http.MethodPost, "/api/publish", `{"topic":"live","data":"last"}`), http.StatusOK)
	stream.Expect(`{"topic":"live","data":"last"}`)
}

// endingIn returns an array whose last item is for a topic with history.
func endingIn(data string) string {
	return fmt.Sprintf(`[{"topic":"live","data":1},{"topic":"kept.a","data":1},{"topic":"kept.b","data":%q}]`, data)
}

func TestAnArrayIsPublishedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	t.Run("too large for the history", func(t *testing.T) {
		g := gt.Spawn(t, t.TempDir(), "--history", "kept.*", "--max-history-bytes", "64KiB")
		expectNonePublished(t, g.Target, func() {
			expect(t, g.Admin(http.MethodPost, "/api/publish", endingIn(strings.Repeat("x", 40_000))), http.StatusRequestEntityTooLarge, "item 2", "--max-history-bytes")
		})
	})

	nats := natstest.Single(t)
	flags := []string{"--history", "kept.*", "--protocols", "events", "--nats-url", nats.URL(), "--max-packet-chars", "4000000"}
	g, other := gt.Spawn(t, t.TempDir(), flags...), gt.Spawn(t, t.TempDir(), flags...)
	t.Run("too large for NATS", func(t *testing.T) {
		expectNonePublished(t, g.Target, func() {
			expect(t, g.Admin(http.MethodPost, "/api/publish", endingIn(strings.Repeat("x", 2<<20))), http.StatusRequestEntityTooLarge, "item 2", "max_payload")
		})
	})
	t.Run("a key that another node has seen", func(t *testing.T) {
		expect(t, other.Admin(http.MethodPost, "/api/publish", `{"topic":"kept.b","data":"first"}`, "Idempotency-Key", "k"), http.StatusOK)
		expectNonePublished(t, g.Target, func() {
			expect(t, g.Admin(http.MethodPost, "/api/publish", endingIn("second"), "Idempotency-Key", "k"), http.StatusUnprocessableEntity, "item 2")
		})
		expect(t, g.Admin(http.MethodPost, "/api/publish", endingIn("first"), "Idempotency-Key", "k"), http.StatusOK, `"repeat":true`)
	})
}
