package mistakes

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestAStoreThatIsKnownToBeFullRefusesAnArrayWhole(t *testing.T) {
	t.Parallel()
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	g := gt.Start(t, func(c *gateway.Config) {
		c.DataDir, c.Protocols, c.History.Topics = filepath.Join(disk, "data"), []string{"events"}, []string{"kept.*"}
	})
	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	gt.Eventually(t, "the store is full", func() bool {
		return g.Admin(http.MethodPost, "/api/publish", `{"topic":"kept.a","data":1}`).Status != http.StatusOK
	})
	expectNonePublished(t, g.Target, func() {
		expect(t, g.Admin(http.MethodPost, "/api/publish", endingIn("x")), http.StatusServiceUnavailable, "full")
	})

	if err := os.Remove(filler); err != nil {
		t.Fatal(err)
	}
	gt.Eventually(t, "the array is taken", func() bool { return g.Admin(http.MethodPost, "/api/publish", endingIn("x")).Status == http.StatusOK })
}
