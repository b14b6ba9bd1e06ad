package history_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

func TestNodesShareOneHistory(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	link := relay.New(t, server.Addr(0))
	a, b := gt.Start(t, keeping(2000), gt.OnNATS(server.URL())), gt.Start(t, keeping(2000), gt.OnNATS("nats://"+link.Addr))
	b.AwaitMetric("signalbox_cluster_nodes", 2)

	t.Run("the seam", func(t *testing.T) { seam(t, b.Target, a.Admins[0], b.Admins[0]) })

	t.Run("a read has all that was acknowledged elsewhere", func(t *testing.T) {
		for n := 1; n <= 50; n++ {
			publish(t, a.Target, numbers("h-read", n, n), "Idempotency-Key", fmt.Sprint(n))
			if p := read(t, b.Target, "h-read?limit=1"); p.Offset != uint64(n) {
				t.Fatalf("the other node is at %d after publication %d", p.Offset, n)
			}
		}
		if answer := publish(t, b.Target, numbers("h-read", 7, 7), "Idempotency-Key", "7"); !strings.Contains(answer, `"offset":7,"repeat":true`) {
			t.Errorf("a retry on the other node got %s", answer)
		}
	})

	t.Run("resuming reads nothing from the store", func(t *testing.T) {
		start := openingID(t, b.Target, "/events?topic=h-crowd")
		publish(t, a.Target, numbers("h-crowd", 1, 20))
		read(t, b.Target, "h-crowd")
		conn := server.Connect()
		reads := make(chan *nats.Msg, 1000)
		if _, err := conn.ChanSubscribe("$JS.API.DIRECT.GET.signalbox_history", reads); err != nil || conn.Flush() != nil {
			t.Fatal(err)
		}
		for range 100 {
			s := b.Stream("/events?topic=h-crowd", "Last-Event-ID", start)
			expectNumbers(s, "h-crowd", 1, 20)
			s.Close()
		}
		if conn.Flush() != nil || len(reads) > 0 {
			t.Errorf("the store was read %d times", len(reads))
		}
	})

	t.Run("a break closes nobody", func(t *testing.T) {
		stream, socket, plain := b.Stream("/events?topic=h"), b.Subscribe("h"), b.Subscribe("plain")
		link.Cut()
		publish(t, a.Target, numbers("h", 1, 100))
		publish(t, a.Target, numbers("plain", 1, 1))
		if r := b.Admin(http.MethodPost, "/api/publish", numbers("h", 0, 0)); r.Status != http.StatusServiceUnavailable {
			t.Errorf("the node that is cut off answered %+v", r)
		}
		link.Heal()
		plain.ExpectClose(1012) // so the nodes have noticed the break
		publish(t, a.Target, numbers("h", 101, 101))
		expectNumbers(stream, "h", 1, 101)
		for n := 1; n <= 101; n++ {
			socket.Expect(`{"type":"publish","topic":"h","data":%d,"clients":1}`, n)
		}
	})
}
