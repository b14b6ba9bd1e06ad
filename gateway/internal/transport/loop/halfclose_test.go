package loop_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func put(key, value int) string {
	body := fmt.Sprint(value)
	return fmt.Sprintf("PUT /icepeak/%d HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s", key, len(body), body)
}

func TestRequestsThatArrivedWholeAreHandledHoweverTheClientLeaves(t *testing.T) {
	withTLS, client := secure(t)
	storing := func(c *gateway.Config) { c.Protocols, c.Fsync = []string{"icepeak"}, "interval" }
	for _, version := range []uint16{0, tls.VersionTLS12, tls.VersionTLS13} {
		options := []gt.Option{storing}
		if version != 0 {
			options = append(options, withTLS)
		}
		g := gt.Start(t, options...)
		connect := func() (*gt.Wire, *net.TCPConn) {
			tcp := g.Raw().TCPConn
			if version == 0 {
				return gt.NewWire(t, tcp), tcp
			}
			config := client.Clone()
			config.MaxVersion = version
			return gt.NewWire(t, tls.Client(tcp, config)), tcp
		}
		const clients = 60
		for i := range clients {
			w, tcp := connect()
			w.Send(put(i, 0) + put(i, 1) + put(i, 2))
			switch i % 3 {
			case 0:
				_ = tcp.CloseWrite()
				for range 3 {
					w.ExpectBody(http.StatusAccepted)
				}
				w.ExpectEnd()
			case 1:
				_ = w.Close()
			default:
				_ = tcp.SetLinger(0) // a reset
				_ = tcp.Close()
			}
		}
		reader, _ := connect()
		gt.Eventually(t, "every client's last value is stored", func() bool {
			reader.Send("GET /icepeak/ HTTP/1.1\r\nHost: localhost\r\n\r\n")
			return strings.Count(reader.ExpectBody(http.StatusOK), ":2") == clients
		})
		g.AwaitMetric(`signalbox_connections{protocol="http"}`, 1)
		g.AwaitMetric("signalbox_input_bytes", 0)
	}
}

func TestRequestsThatTheLoopAnswersAreHandledThoughTheFINOvertakesTheHandshake(t *testing.T) {
	withTLS, client := secure(t)
	g := gt.Start(t, withTLS, func(c *gateway.Config) { c.Protocols, c.Fsync = []string{"polling"}, "interval" })
	for range 30 {
		tcp := g.Raw().TCPConn
		conn := &corked{Conn: tcp}
		w := gt.NewWire(t, tls.Client(conn, client))
		w.Send(strings.Repeat("POST /signal HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\nx", 3))
		_, _ = tcp.Write(conn.kept) // a failure shows below
		_ = tcp.CloseWrite()
		for range 3 {
			w.ExpectBody(http.StatusBadRequest)
		}
		w.ExpectEnd()
	}
}

func TestMessagesBeforeAFINAreHandledAndAnswered(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		listener := gt.NewWire(t, g.Raw().TCPConn).Subscribe("t")
		for i := range 20 {
			raw := g.Raw()
			w := gt.NewWire(t, raw.TCPConn)
			w.Send(gt.Handshake("/signal") + gt.Frame(text, fmt.Sprintf(`{"type":"subscribe","topics":["own %d"]}`, i)) +
				gt.Frame(text, fmt.Sprintf(`{"type":"publish","topic":"t","n":%d}`, i)) + gt.Frame(text, `{"type":"ping"}`))
			_ = raw.CloseWrite()
			listener.Expect(text, fmt.Sprintf(`{"type":"publish","topic":"t","n":%d,"clients":1}`, i))
			w.ExpectStatus(http.StatusSwitchingProtocols)
			w.Expect(text, `{"type":"pong"}`)
			w.ExpectEnd()
		}
		g.AwaitMetric(`signalbox_connections{protocol="signal"}`, 1)
	}, noStore)
}
