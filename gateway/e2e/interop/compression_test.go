package interop

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTheSDKsReadCompressedBatches(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := gt.Spawn(t, t.TempDir(), "--compression", "--batch-delay", "50ms", "--history", "*")
		c := s.start(t, sdkPlan{URL: centrifugeURL(g.Addr), Channels: []sdkChannel{{Name: "a"}, {Name: "b"}}})
		c.await(2, "subscribed")
		pair := `{"topic":"a","data":{"text":"two\nlines"}},` + "\n" + `{"topic":"b",` + "\n" + `"data":[1,` + "\n" + `2]}`
		g.Admin(http.MethodPost, "/api/publish", "["+strings.Repeat(pair+",", 499)+pair+"]")
		c.await(1000, "publication")
		if g.Metric("signalbox_batches_compressed_total") == 0 {
			t.Error("no batch was compressed")
		}
	})
}

func TestChromiumReadsCompressedBatches(t *testing.T) {
	t.Parallel()
	needChatPackages(t)
	g := gt.Spawn(t, t.TempDir(), "--compression", "--batch-delay", "50ms")
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", "text/html") }))
	defer site.Close()
	s := stageOf(g.Target)
	s.Site = site.URL
	play(t, "batches", "quotes", s)
}
