package history_test

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestABackupHoldsTheHistory(t *testing.T) {
	t.Parallel()
	old := gt.Start(t, keeping(3))
	id, epoch := openingID(t, old.Target, "/events?topic=h"), read(t, old.Target, "h").Epoch
	publish(t, old.Target, numbers("h", 1, 5))
	want := old.Admin(http.MethodGet, "/api/history/h", "").Body
	old.Stop()

	var file bytes.Buffer
	if summary, err := gateway.Backup(t.Context(), old.Config, &file); err != nil || summary.Publications != 3 {
		t.Fatalf("the backup got %+v, %v", summary, err)
	}
	g := gt.New(t, keeping(3))
	if _, err := gateway.Restore(t.Context(), g.Config, bytes.NewReader(file.Bytes())); err != nil {
		t.Fatal(err)
	}
	if _, err := gateway.Restore(t.Context(), g.Config, &file); err == nil {
		t.Error("a store with history was restored over")
	}
	g.Serve()
	gt.EqualJSON(t, g.Admin(http.MethodGet, "/api/history/h", "").Body, strings.Replace(want, epoch, read(t, g.Target, "h").Epoch, 1))
	expectGap(t, g.Stream("/events?topic=h", "Last-Event-ID", id), `{"topic":"h"}`)
	if answer := publish(t, g.Target, numbers("h", 6, 6)); !strings.Contains(answer, `"offset":6`) || strings.Contains(answer, epoch) {
		t.Errorf("the next publication got %s", answer)
	}
}
