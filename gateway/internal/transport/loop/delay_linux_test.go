package loop_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// longDelay outlasts a test that passes.
func longDelay(c *gateway.Config) { c.BatchDelay, c.Loops = 10*time.Second, 1 }

// segments returns the packets with data that have reached conn. On loopback, a small send is one.
func segments(t *testing.T, conn *net.TCPConn) int {
	t.Helper()
	raw, err := conn.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	var info *unix.TCPInfo
	_ = raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	if err != nil {
		t.Fatal(err)
	}
	return int(info.Data_segs_in)
}

// publish returns when the subscribers on the admin listener's loop have the publication queued.
func publish(t *testing.T, g *gt.Target, data string) {
	t.Helper()
	if r := g.Admin(http.MethodPost, "/api/publish", `{"topic":"t","data":"`+data+`"}`); r.Status >= 300 {
		t.Fatalf("%d %s", r.Status, r.Body)
	}
}

// readPast reads a connection of any protocol up to the end of word.
func readPast(t *testing.T, w *gt.Wire, word string) {
	t.Helper()
	for seen := []byte{}; !strings.HasSuffix(string(seen), word); {
		b, err := w.Reader.ReadByte()
		if err != nil {
			t.Fatalf("%v before %q, after %q", err, word, seen)
		}
		seen = append(seen, b)
	}
}

func TestTheBinarySendsEachProtocolPublicationsOnceInADelay(t *testing.T) {
	const delay, publications = 100 * time.Millisecond, 200
	g := gt.Spawn(t, t.TempDir(), "--batch-delay", delay.String(), "--loops", "3")
	gt.Poller{Target: g.Target, ID: "p"}.Post(`{"type":"subscribe","topics":["t"]}`)
	requests := map[string]string{
		"signalling":  gt.Handshake("/signal") + gt.Frame(text, `{"type":"subscribe","topics":["t"]}`),
		"peers":       gt.Handshake("/peers") + gt.Frame(text, `{"type":2,"topic":"t"}`),
		"centrifuge":  gt.Handshake("/connection/websocket") + gt.Frame(text, `{"id":1,"connect":{}}`+"\n"+`{"id":2,"subscribe":{"channel":"t"}}`),
		"events":      "GET /events?topic=t HTTP/1.1\r\nHost: localhost\r\n\r\n",
		"held stream": "GET " + gt.Poller{ID: "p"}.Path() + " HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n",
	}
	conns, wires, before := map[string]*net.TCPConn{}, map[string]*gt.Wire{}, map[string]int{}
	for name, request := range requests {
		conns[name] = g.Raw().TCPConn
		wires[name] = gt.NewWire(t, conns[name])
		wires[name].Send(request)
	}
	g.AwaitMetric("signalbox_subscriptions", float64(len(requests)))
	publish(t, g.Target, "ready")
	for name, w := range wires {
		readPast(t, w, "ready")
		before[name] = segments(t, conns[name])
	}
	start := time.Now()
	for n := range publications {
		publish(t, g.Target, fmt.Sprintf("(%d)", n))
		time.Sleep(time.Millisecond) // or they would share sends without a delay
	}
	for name, w := range wires {
		for n := range publications {
			readPast(t, w, fmt.Sprintf("(%d)", n))
		}
		// A segment is sent again if its acknowledgement is late.
		if sends, most := segments(t, conns[name])-before[name], 2*int(time.Since(start)/delay+1); sends > most {
			t.Errorf("%s got %d sends, want at most %d", name, sends, most)
		}
	}
}

// leaveWaiting has w get one publication, and two more wait for it.
func leaveWaiting(t *testing.T, g *gt.Target, w *gt.Wire) {
	t.Helper()
	publish(t, g, "first")
	readPast(t, w, `"first","clients":1}`)
	sent := g.Metric("signalbox_messages_sent_total")
	publish(t, g, "second")
	publish(t, g, "third")
	if more := g.Metric("signalbox_messages_sent_total") - sent; more > 0 {
		t.Fatalf("%v publications did not wait", more)
	}
}

func expectWaiting(w *gt.Wire) {
	w.Expect(text, `{"type":"publish","topic":"t","data":"second","clients":1}`)
	w.Expect(text, `{"type":"publish","topic":"t","data":"third","clients":1}`)
}

func TestOtherOutputTakesWaitingPublicationsAlong(t *testing.T) {
	for name, c := range map[string]struct {
		cause func(*gt.Node, *gt.Wire, *net.TCPConn)
		then  func(*gt.Wire)
	}{
		"a reply": {
			func(_ *gt.Node, w *gt.Wire, _ *net.TCPConn) { w.Send(gt.Frame(text, `{"type":"ping"}`)) },
			func(w *gt.Wire) { w.Expect(text, `{"type":"pong"}`) },
		},
		"a pong": {
			func(_ *gt.Node, w *gt.Wire, _ *net.TCPConn) { w.Send(gt.Frame(gt.Fin|gt.Ping, "x")) },
			func(w *gt.Wire) { w.Expect(gt.Fin|gt.Pong, "x") },
		},
		"a close frame": {
			func(_ *gt.Node, w *gt.Wire, _ *net.TCPConn) { w.Send(gt.Frame(gt.Fin|gt.Close, "\x03\xe8")) },
			func(w *gt.Wire) { w.ExpectClose(1000) },
		},
		"a half-close": {
			func(_ *gt.Node, _ *gt.Wire, conn *net.TCPConn) { _ = conn.CloseWrite() },
			(*gt.Wire).ExpectEnd,
		},
		"a shutdown": {
			func(g *gt.Node, _ *gt.Wire, _ *net.TCPConn) { g.Stop() },
			func(w *gt.Wire) { w.ExpectClose(1001) },
		},
	} {
		for _, overTLS := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s,tls=%v", name, overTLS), func(t *testing.T) {
				options, over := []gt.Option{noStore, longDelay}, func(conn net.Conn) net.Conn { return conn }
				if overTLS {
					withTLS, client := secure(t)
					options, over = append(options, withTLS), func(conn net.Conn) net.Conn { return tls.Client(conn, client) }
				}
				g := gt.Start(t, options...)
				conn := g.Raw().TCPConn
				w := gt.NewWire(t, over(conn)).Subscribe("t")
				leaveWaiting(t, g.Target, w)
				_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second)) // before the delay ends
				c.cause(g, w, conn)
				expectWaiting(w)
				c.then(w)
			})
		}
	}
}

// A drain does not close the admin listener's connections.
func TestAShutdownSendsABackEndItsWaitingPublications(t *testing.T) {
	g := gt.Start(t, noStore, longDelay)
	w := gt.NewWire(t, gt.DialRaw(t, g.Admins[0]).TCPConn)
	w.Send("GET /api/events?pattern=t HTTP/1.1\r\nHost: localhost\r\n\r\n")
	w.ExpectStatus(http.StatusOK)
	publish(t, g.Target, "first")
	publish(t, g.Target, "second")
	g.Stop()
	readPast(t, w, "second")
}

func TestAnExpiredTokenDoesNotLoseWaitingPublications(t *testing.T) {
	const secret = "a secret that is long enough for HS256"
	g := gt.Start(t, noStore, longDelay, func(c *gateway.Config) { c.Auth.Secret, c.Grants.Subscribe = secret, []string{"t"} })
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"exp": time.Now().Unix() + 4}).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	w := g.Wire("/signal?access_token=" + token)
	w.Send(gt.Frame(text, `{"type":"subscribe","topics":["t"]}`))
	g.AwaitMetric("signalbox_subscriptions", 1)
	leaveWaiting(t, g.Target, w)
	expectWaiting(w)
	w.ExpectClose(1008)
}
