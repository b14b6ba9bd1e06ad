package webhook

import (
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

func secretOf(letter string) string {
	return "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat(letter, 32)))
}

func TestSignaturesAreThoseOfAStandardWebhooksLibrary(t *testing.T) {
	secrets, err := ParseSecrets(secretOf("a") + " " + strings.TrimPrefix(secretOf("b"), "whsec_") + "\n")
	// From new Webhook(secret).sign(...) in the npm package standardwebhooks.
	const want = "v1,G4gJsw1kW0cgNjYIGWORrCTfO/ek1pVfxKi2owAT5Hg= v1,WQGW/+wxfu6JP3Gw0mnrJNfMFedQ9Xrwnyx+soM0kRQ="
	if got := secrets.sign("msg_1", "1900000000", []byte(`{"events":["é"]}`)); err != nil || got != want {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
	for _, bad := range []string{"", " ", "whsec_", "whsec_c2hvcnQ=", "a passphrase that is not base64!"} {
		if _, err := ParseSecrets(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func TestBatchesAreBoundedAndInOrderAndOneThatIsNeverTakenIsDropped(t *testing.T) {
	const count = 3000
	var mu sync.Mutex
	var next, dropped, batches int
	queued := make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		<-queued // or the number of batches would depend on who runs faster
		var batch struct {
			Dropped int
			Events  []struct{ User string }
		}
		if err := json.NewDecoder(r.Body).Decode(&batch); err != nil || r.ContentLength > batchBytes+100 {
			t.Errorf("a batch of %d bytes: %v", r.ContentLength, err)
		}
		if len(batch.Events) > 0 && batch.Events[0].User == "0" {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		next, dropped, batches = next+batch.Dropped, dropped+batch.Dropped, batches+1
		for _, e := range batch.Events {
			if e.User != strconv.Itoa(next) {
				t.Errorf("got %s, want %d", e.User, next)
			}
			next++
		}
	}))
	defer receiver.Close()
	registry := metrics.New()
	s, err := New(Options{
		Webhook: config.Webhook{URL: receiver.URL, Secret: secretOf("a"), MaxBytes: 1 << 20}, Timeout: time.Minute, RetryFor: firstRetryDelay,
		Log: slog.New(slog.DiscardHandler), Metrics: registry, Users: limit.New(registry, config.Limits{UserShare: 100}).Users,
	})
	if err != nil {
		t.Fatal(err)
	}
	s.Start()
	for i := range count {
		s.Send(Event{Type: Connected, User: strconv.Itoa(i)})
	}
	close(queued)
	s.Close(time.Minute)
	mu.Lock()
	defer mu.Unlock()
	if next != count || dropped == 0 || batches > 10 {
		t.Errorf("%d of %d events are accounted for, %d as dropped, in %d batches", next, count, dropped, batches)
	}
}
