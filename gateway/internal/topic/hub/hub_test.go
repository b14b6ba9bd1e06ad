package hub_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
	"github.com/gobwas/ws"
	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func socketsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal"} }

// resetting makes connections whose Close sends a reset.
var resetting = &websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{
	DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err == nil {
			err = conn.(*net.TCPConn).SetLinger(0)
		}
		return conn, err
	},
}}}

// visit subscribes, checks a run of tagged broadcasts, and resets.
func visit(ctx context.Context, url, topic string, messages int) error {
	conn, _, err := gt.TryDial(url, resetting)
	if err != nil {
		return err
	}
	defer conn.CloseNow()
	if err := conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil, `{"type":2,"topic":%q}`, topic)); err != nil {
		return err
	}
	for last := map[int]int{}; messages > 0; {
		_, text, err := conn.Read(ctx)
		var p struct {
			Type, Src, N int
			Topic, Tag   string
		}
		switch {
		case err != nil:
			return err
		case json.Unmarshal(text, &p) != nil || p.Topic != topic || p.Type == 6 && p.Tag != topic:
			return fmt.Errorf("a subscriber of %s got %s", topic, text)
		case p.Type != 6:
		case last[p.Src] != 0 && p.N != last[p.Src]+1:
			return fmt.Errorf("%d followed %d", p.N, last[p.Src])
		default:
			last[p.Src] = p.N
			messages--
		}
	}
	return nil
}

func TestChurnCausesNoStrayRepeatOrGap(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*gt.Patience)
		defer cancel()
		var done atomic.Bool
		var senders, visitors sync.WaitGroup
		for i := range 4 {
			s, topic := g.Dial("/peers"), fmt.Sprint("t", i%2)
			senders.Go(func() {
				defer s.Conn.CloseNow()
				for n := 1; !done.Load(); n++ {
					_ = s.Conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil, `{"type":6,"topic":%q,"tag":%[1]q,"n":%d}`, topic, n))
					if n%4 != 0 {
						continue
					}
					_ = s.Conn.Write(ctx, websocket.MessageText, []byte(`{"type":1,"topic":""}`))
					if text, err := s.TryRead(); text != `{"type":1,"topic":""}` {
						t.Errorf("a sender got %s, %v", text, err)
						return
					}
				}
			})
		}
		for i := range 12 {
			visitors.Go(func() {
				random := rand.New(rand.NewPCG(uint64(i), 0))
				for range 15 {
					if err := visit(ctx, "ws://"+g.Addr+"/peers", fmt.Sprint("t", random.IntN(2)), random.IntN(40)); err != nil {
						t.Error(err)
						return
					}
				}
			})
		}
		visitors.Wait()
		done.Store(true)
		senders.Wait()
		for _, series := range []string{"signalbox_topics", "signalbox_subscriptions", "signalbox_backlog_bytes", `signalbox_connections{protocol="peers"}`} {
			g.AwaitMetric(series, 0)
		}
		gt.Eventually(t, "the task queues are empty", func() bool { return g.Metric("signalbox_queue_bytes") == 0 })
	}, socketsOnly, func(c *gateway.Config) { c.Limits.MessageRate = 1_000_000 })
}

func masked(text string) []byte {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewTextFrame([]byte(text))))
}

// subscribers returns sockets whose client side has no goroutine and allocates nothing.
func subscribers(t *testing.T, g *gt.Target, n int) (all []*gt.Raw) {
	for range n {
		conn := g.Raw()
		conn.Send(gt.Handshake("/signal") + string(masked(`{"type":"subscribe","topics":["t"]}`)) + string(masked(`{"type":"ping"}`)))
		conn.Response()
		if _, err := conn.Reader.Discard(2 + len(`{"type":"pong"}`)); err != nil {
			t.Fatal(err)
		}
		all = append(all, conn)
	}
	return all
}

func TestAPublishAllocatesNothingPerSubscriber(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		const n = 500
		all := subscribers(t, g, n)
		message := masked(`{"type":"publish","topic":"t","data":"0123456789"}`)
		delivery := make([]byte, 2+len(`{"type":"publish","topic":"t","data":"0123456789","clients":500}`))
		allocations := testing.AllocsPerRun(20, func() {
			_, _ = all[0].Write(message)
			for _, conn := range all {
				if _, err := io.ReadFull(conn.Reader, delivery); err != nil || delivery[len(delivery)-1] != '}' {
					t.Fatalf("got %q, %v", delivery, err)
				}
			}
		})
		// What is left is per publication and per loop: the shared copy, and the poller's event list.
		if allocations > 30 {
			t.Errorf("%v allocations for %d subscribers", allocations, n)
		}
	}, socketsOnly)
}

func TestATokensGlobsCostLittleMoreThanTheirText(t *testing.T) {
	const secret, clients = "a secret that only these tests know", 500
	// The test's own heap also holds the clients, and what earlier tests are still letting go of.
	g := gt.Spawn(t, t.TempDir(), "--protocols", "signal", "--enable-jwt-auth", "--jwt-secret", secret)
	// Each client has rooms of its own, and publishes to others than it reads.
	cost := func(rooms int) int {
		before := g.Heap()
		for range clients {
			grant := claim.Signalbox{Subscribe: []string{"t"}}
			for range rooms {
				grant.Subscribe = append(grant.Subscribe, fmt.Sprintf("%036x", rand.Uint64()))
				grant.Publish = append(grant.Publish, fmt.Sprintf("%036x", rand.Uint64()))
			}
			token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claim.Set{Signalbox: &grant}).SignedString([]byte(secret))
			if err != nil {
				t.Fatal(err)
			}
			open(g.Target, "/signal?access_token="+token, 1, `{"type":"subscribe","topics":["t"]}`, ping)
		}
		return (g.Heap() - before) / clients
	}
	cost(0) // fills the caches and pools
	if more := cost(10) - cost(0); more > 1200 {
		t.Errorf("720 bytes of globs cost a connection %d", more)
	} else {
		t.Logf("%d bytes", more)
	}
}

func TestAnIdleConnectionHasNoGoroutine(t *testing.T) {
	g := gt.Start(t, socketsOnly)
	before := runtime.NumGoroutine()
	subscribers(t, g.Target, 500)
	gt.Eventually(t, "no goroutine is left", func() bool { return runtime.NumGoroutine() <= before })
}

func TestAPublicationThatNeedsNoOtherLoopAllocatesNothing(t *testing.T) {
	const count = 2000
	for _, c := range []struct{ path, first, publish, last, answer string }{
		{"/signal", `{"type":"ping"}`, `{"type":"publish","topic":"t","data":1}`, `{"type":"end"}`, `"error"`},
		{"/peers", `{"type":1,"topic":"t"}`, `{"type":6,"topic":"t","data":1}`, `{"type":1,"topic":"end"}`, `"end"`},
		{"/connection/websocket", `{"id":1,"connect":{}}`, `{"id":2,"publish":{"channel":"t","data":1}}`, `{"id":3,"rpc":{}}`, `"id":3`},
	} {
		g := gt.Start(t, func(c *gateway.Config) {
			c.Protocols, c.Limits.MessageRate = []string{"peers", "signal", "centrifuge"}, 1_000_000
		})
		conn := g.Raw()
		conn.Send(gt.Handshake(c.path) + string(masked(c.first)))
		conn.Response()
		burst := append(bytes.Repeat(masked(c.publish), count), masked(c.last)...)
		answers, end := make([]byte, 1<<20), []byte(c.answer)
		allocations := testing.AllocsPerRun(5, func() {
			_, _ = conn.Write(burst)
			for size := 0; !bytes.Contains(answers[:size], end); {
				n, err := conn.Reader.Read(answers[size:])
				if err != nil {
					t.Fatal(err)
				}
				size += n
			}
		})
		// Reads and the last message allocate a little, however many publications there are.
		if allocations > count/20 {
			t.Errorf("%s: %v allocations for %d publications", c.path, allocations, count)
		}
		g.Stop()
	}
}
