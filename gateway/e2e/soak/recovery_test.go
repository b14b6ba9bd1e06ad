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

const missed = 100

func TestTenThousandClientsRecoverAtOnce(t *testing.T) {
	server := natstest.Single(t)
	flags := []string{"--nats-url", server.URL(), "--history=*", "--protocols=events", "--head-timeout=2m"}
	g := gt.Spawn(t, t.TempDir(), flags...)
	stream := g.Stream("/events?topic=t")
	for n := range missed + 1 {
		g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":"t","data":%d}`, n))
	}
	id := stream.Next().ID
	t.Run("on the node that delivered them", func(t *testing.T) { recoverAll(t, server, g.For(t), id) })

	// Later publications push these out of the log.
	for n := range 1000 {
		g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":"other%d","data":%q}`, n%20, strings.Repeat("x", 60_000)))
	}
	t.Run("on a node that has just started", func(t *testing.T) { recoverAll(t, server, gt.Spawn(t, t.TempDir(), flags...).Target, id) })
}

// recoverAll has 10,000 clients resume after an event id, and counts what that asks of JetStream.
func recoverAll(t *testing.T, server *natstest.NATS, g *gt.Target, id string) {
	const clients = 10_000
	request := "GET /events?topic=t HTTP/1.1\r\nHost: localhost\r\nLast-Event-ID: " + id + "\r\n\r\n"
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
	reads := 0
	for range count {
		if call, err := calls.NextMsg(gt.Patience); err == nil && strings.Contains(call.Subject, ".GET.signalbox_history") {
			reads++
		}
	}
	cpu = g.Metric("process_cpu_seconds_total") - cpu
	t.Logf("%d requests to JetStream, of which %d read the history; %.2f s of the gateway's CPU, in %v", count, reads, cpu, time.Since(start))
	if count > clients/4 || reads > 2*missed {
		t.Errorf("%d clients made %d requests to JetStream, of which %d read the history", clients, count, reads)
	}
}
