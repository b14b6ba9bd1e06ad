package loop_test

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	text   = gt.Fin | gt.Text
	health = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
)

var diskless = []string{"peers", "signal", "events"}

func noStore(c *gateway.Config) { c.Protocols = diskless }

// echo returns a packet that /peers sends back as it is.
func echo(data string) string { return `{"type":1,"topic":"","data":"` + data + `"}` }

func expectEcho(w *gt.Wire, data string) {
	w.Send(gt.Frame(text, echo(data)))
	w.Expect(text, echo(data))
}

func contains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("%.2000q lacks %q", text, part)
	}
}

// bytewise gives the server each byte time to arrive in a read of its own.
type bytewise struct{ net.Conn }

func (c bytewise) Write(data []byte) (int, error) {
	for i := range data {
		if _, err := c.Conn.Write(data[i : i+1]); err != nil {
			return i, err
		}
		time.Sleep(20 * time.Microsecond)
	}
	return len(data), nil
}
