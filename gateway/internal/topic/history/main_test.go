package history_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

// keeping gives the topics that start with "h" a history of size publications.
func keeping(size int) gt.Option {
	return func(c *gateway.Config) { c.History.Topics, c.History.Size = []string{"h*"}, size }
}

// numbers returns the body that publishes the numbers from first to last.
func numbers(topic string, first, last int) string {
	var items []string
	for n := first; n <= last; n++ {
		items = append(items, fmt.Sprintf(`{"topic":%q,"data":%d}`, topic, n))
	}
	return "[" + strings.Join(items, ",") + "]"
}

func publish(t *testing.T, g *gt.Target, body string, header ...string) string {
	t.Helper()
	r := g.Admin(http.MethodPost, "/api/publish", body, header...)
	if r.Status != http.StatusOK {
		t.Fatalf("publishing got %+v", r)
	}
	return r.Body
}

// expectNumbers reads the numbers from first to last, and returns the last event's id.
func expectNumbers(s *gt.Stream, topic string, first, last int) (id string) {
	for n := first; n <= last; n++ {
		id = s.Expect(`{"topic":%q,"data":%d}`, topic, n).ID
	}
	return id
}

// page is an answer of GET /api/history.
type page struct {
	Epoch        string
	Offset, Next uint64
	Complete     bool
	Publications []struct{ Offset uint64 }
}

func read(t *testing.T, g *gt.Target, path string) (p page) {
	t.Helper()
	r := g.Admin(http.MethodGet, "/api/history/"+path, "")
	if err := json.Unmarshal([]byte(r.Body), &p); err != nil || r.Status != http.StatusOK {
		t.Fatalf("%s got %+v", path, r)
	}
	return p
}

func (p page) offsets() (offsets []uint64) {
	for _, publication := range p.Publications {
		offsets = append(offsets, publication.Offset)
	}
	return offsets
}
