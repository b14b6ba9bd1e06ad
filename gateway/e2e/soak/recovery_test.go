//go:build soak

package soak

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestTenThousandClientsRecoverAtOnce(t *testing.T) {
	const clients, missed = 10_000, 100
	server := natstest.Single(t)
	g := gt.Spawn(t, t.TempDir(), "--nats-url", server.URL(), "--history=t", "--protocols=events", "--head-timeout=2m")
	stream := g.Stream("/events?topic=t")
	for n := range missed + 1 {
		g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":"t","data":%d}`, n))
	}
	request := "GET /events?topic=t HTTP/1.1\r\nHost: localhost\r\nLast-Event-ID: " + stream.Next().ID + "\r\n\r\n"

	conns := make([]net.Conn, clients)
	for i := range conns {
		conns[i] = g.Raw()
	}
	observer := server.Connect()
	calls, err := observer.SubscribeSync("$JS.API.>")
	if err != nil || observer.Flush() != nil {
		t.Fatal(err)
	}
	cpu, start := g.Metric("process_cpu_seconds_total"), time.Now()
	var readers sync.WaitGroup
	for _, conn := range conns {
		readers.Go(func() {
			_, _ = conn.Write([]byte(request)) // a failure shows in the reading
			lines, n := bufio.NewScanner(conn), 0
			for n < missed && lines.Scan() {
				if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
					n++
					if data != fmt.Sprintf(`{"topic":"t","data":%d}`, n) {
						t.Errorf("publication %d is %s", n, data)
						return
					}
				}
			}
			if n < missed {
				t.Errorf("a client got %d publications: %v", n, lines.Err())
			}
		})
	}
	readers.Wait()
	if err := observer.Flush(); err != nil {
		t.Fatal(err)
	}
	count, _, _ := calls.Pending()
	t.Logf("%d requests to JetStream, %.2f s of the gateway's CPU, in %v", count, g.Metric("process_cpu_seconds_total")-cpu, time.Since(start))
	if count > clients/4 {
		t.Errorf("%d clients made %d requests to JetStream", clients, count)
	}
}
