package centrifuge_test

import (
	"fmt"
	"net/http"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAChannelIsATopicOfEveryProtocol(t *testing.T) {
	t.Parallel()
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		a, b, signal := connect(t, g, ""), connect(t, g, ""), g.Subscribe("t")
		a.subscribe("t")
		b.subscribe("t")

		a.Send(`{"id":7,"publish":{"channel":"t","data":{"n":12345678901234567890,"info":1}}}`)
		for _, c := range []*client{a, b} {
			c.Expect(`{"push":{"channel":"t","pub":{"data":{"n":12345678901234567890,"info":1},"info":{"user":"","client":%q}}}}`, a.id)
		}
		a.Expect(`{"id":7,"publish":{}}`)
		signal.Expect(`{"type":"publish","topic":"t","data":{"n":12345678901234567890,"info":1},"clients":1}`)

		// A sender of another protocol can neither forge info nor split the frame.
		signal.Send("{\"type\":\"publish\",\"topic\":\"t\",\"info\":{\"user\":\"root\"},\"data\":[1,\n2]}")
		signal.Send(`{"type":"publish","topic":"t","x":1}`)
		for _, c := range []*client{a, b} {
			got := c.Read()
			info := regexp.MustCompile(`"info":\{"user":"","client":"\d+"\}`).FindString(got)
			if want := `{"push":{"channel":"t","pub":{"data":[1, 2],` + info + `}}}`; info == "" || got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
			c.Expect(`{"push":{"channel":"t","pub":{"data":{"x":1},%s}}}`, info)
		}

		b.ok(`"unsubscribe":{"channel":"t"}`)
		publish(t, g, "t", `null`)
		a.Expect(`{"push":{"channel":"t","pub":{"data":null}}}`)
		b.quiet()
	}, unstored)
}

func TestTheCommandsOfAFrameTakeEffectInOrder(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, g *gt.Target) {
		const channels = 600 // more than one batch
		s := g.For(t).Dial(path)
		lines := []string{`{"id":1,"connect":{}}`, ``}
		for i := range channels {
			lines = append(lines, fmt.Sprintf(`{"id":%d,"subscribe":{"channel":"c%d"}}`, 10+i, i))
		}
		s.Send(strings.Join(append(lines, `{"id":2,"unsubscribe":{"channel":"c0"}}`, `{"id":3,"publish":{"channel":"c0","data":1}}`), "\r\n") + "\n")
		s.Send(`{"id":4,"publish":{"channel":"c%d","data":2}}`, channels-1)
		answered := map[int]bool{}
		for range 1 + channels {
			if r := gt.Decode[reply](s); r.Connect != nil || r.Subscribe != nil {
				answered[r.ID] = true
			}
		}
		if len(answered) != 1+channels {
			t.Fatalf("%d commands succeeded", len(answered))
		}
		s.Expect(`{"id":2,"unsubscribe":{}}`)
		s.Expect(`{"id":3,"publish":{}}`)
		if push := gt.Decode[reply](s).Push; push == nil || string(push.Pub.Data) != "2" {
			t.Fatalf("got %+v", push)
		}
		s.Expect(`{"id":4,"publish":{}}`)

		// The client leaves while its subscribes are in progress.
		s.Send(strings.ReplaceAll(strings.Join(lines[2:], "\n"), `"c`, `"d`))
		_ = s.Conn.CloseNow()
		g.AwaitMetric("signalbox_topics", 0)
		g.AwaitMetric("signalbox_subscriptions", 0)
	}
	t.Run("one node", func(t *testing.T) { check(t, gt.Start(t, unstored).Target) })
	t.Run("cluster", func(t *testing.T) { check(t, gt.StartCluster(t, unstored).Target) })
}

func TestARefusedCommandLeavesTheConnectionOpen(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Limits.Subscriptions = 2 })
	c := connect(t, g.Target, "")
	c.subscribe("a")
	c.ok(`"subscribe":{"channel":"b","delta":"fossil","flag":1,"token":"ignored","unknown":[],"tf":null}`)
	for request, code := range map[string]int{
		`"subscribe":{"channel":"a"}`:                                           105,
		`"subscribe":{"channel":"c"}`:                                           106,
		`"publish":{"channel":"` + strings.Repeat("x", 256) + `","data":1}`:     106,
		`"publish":{"channel":"a","data":"` + strings.Repeat("x", 65000) + `"}`: 106,
		`"subscribe":{}`:                                         107,
		`"subscribe":[]`:                                         107,
		`"subscribe":{"channel":7}`:                              107,
		`"subscribe":{"channel":"\ud800"}`:                       107,
		`"subscribe":{"channel":"c","recover":"yes"}`:            107,
		`"subscribe":{"channel":"c","recover":true,"offset":-1}`: 107,
		`"history":{"channel":"a","since":3}`:                    107,
		`"history":{"channel":"a","limit":1.5}`:                  107,
		`"publish":{"channel":"a"}`:                              107,
		`"subscribe":{"channel":"c","tf":{"key":"k"}}`:           108,
		`"subscribe":{"channel":"c","type":1}`:                   108,
		`"history":{"channel":"a"}`:                              108,
		`"presence":{"channel":"a"}`:                             108,
		`"presence_stats":{"channel":"a"}`:                       108,
		`"rpc":{"method":"m"}`:                                   108,
		`"ping":{}`:                                              108,
		`"sub_refresh":{"channel":"c","token":"x"}`:              103,
		`"method":1`:                                             104,
	} {
		if r := c.refused(code, "%s", request); r.Error.Temporary || r.Error.Message == "" {
			t.Errorf("%.80s got %+v", request, r.Error)
		}
	}
	publish(t, g.Target, "b", `"whole"`)
	c.Expect(`{"push":{"channel":"b","pub":{"data":"whole"}}}`)
}

func TestCloseCodesTellSDKsWhetherToReconnect(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored)
	for message, code := range map[string]int{
		`{"id":2,"connect":{}}`: 3501, `{"subscribe":{"channel":"a"}}`: 3501, `{"id":"1","rpc":{}}`: 3501,
		`{"id":4294967296,"rpc":{}}`: 3501, `{"id":1,`: 3501, `[]`: 3501, `{"send":{"data":1}}`: 3508,
	} {
		c := connect(t, g.Target, "")
		c.Send("%s", message)
		c.ExpectClose(code)
	}
	early := g.Dial(path)
	early.Send(`{"id":1,"subscribe":{"channel":"a"}}`)
	early.ExpectClose(3501)

	binary := g.Dial(path)
	binary.SendBinary([]byte{4, 8, 1, 0x22, 0})
	binary.ExpectClose(3506)
	g.Dial(path + "?format=protobuf").ExpectClose(3506)
	offering := func(protocols ...string) *gt.Socket {
		return gt.DialURL(t, "ws://"+g.Addr+path, &websocket.DialOptions{Subprotocols: protocols})
	}
	offering("centrifuge-protobuf").ExpectClose(3506)
	if got := offering("centrifuge-protobuf", "centrifuge-json").Conn.Subprotocol(); got != "centrifuge-json" {
		t.Errorf("the subprotocol is %q", got)
	}
	if got := offering("json").Conn.Subprotocol(); got != "json" {
		t.Errorf("an offer of json is answered with %q", got)
	}
	for _, fallback := range []string{"/connection/http_stream", "/connection/sse", "/emulation"} {
		if r := g.Do(http.MethodPost, fallback, "{}"); r.Status != http.StatusBadRequest || !strings.Contains(r.Body, path) {
			t.Errorf("%s: %+v", fallback, r)
		}
	}

	last := connect(t, g.Target, "")
	go g.Stop()
	last.ExpectClose(3001)
}

func TestAClientMustConnectAndAnswerPings(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, func(c *gateway.Config) {
		c.PingInterval, c.PongTimeout, c.HeadTimeout = 100*time.Millisecond, 5*time.Second, 2*time.Second
	})
	// A ping may come before the reply to connect, so these read past pings.
	open := func(first string) *gt.Wire {
		w := g.Wire(path)
		if first != "" {
			w.Send(gt.Frame(0x81, first))
		}
		return w
	}
	const connect = `{"id":1,"connect":{}}`
	unconnected, silent, answering := open(""), open(connect), open(connect)
	for closed := `signalbox_closes_total{reason="pong_timeout"}`; g.Metric(closed) == 0; {
		if _, text := answering.Next(); text == "{}" {
			answering.Send(gt.Frame(0x81, "{}"))
		} else if !strings.Contains(text, `"ping":1,"pong":true`) {
			t.Fatalf("got %s", text)
		}
	}
	unconnected.UntilClose(3004)
	silent.UntilClose(3012)
	answering.Expect(0x81, "{}")
}

func TestItsOwnListenerServesItAtEveryPath(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Listen = []string{"centrifuge=127.0.0.1:0"} })
	for _, path := range []string{"/", path, "/signal"} {
		(&client{Socket: g.Dial(path), t: t}).ok(`"connect":{}`)
	}
}

func TestNoPingsArePromisedWhenTheyAreOff(t *testing.T) {
	t.Parallel()
	s := gt.Start(t, unstored).Dial(path)
	s.Send(`{"id":1,"connect":{}}`)
	if strings.Contains(s.Read(), "ping") {
		t.Error("the reply has a ping interval")
	}
}

func TestTooManyCommandsGetATemporaryError(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 20 })
	c := connect(t, g.Target, "")
	c.Send(strings.Repeat(`{"id":1,"publish":{"channel":"a","data":1}}`+"\n", 100))
	var last reply
	for range 100 {
		last = gt.Decode[reply](c.Socket)
	}
	if last.Error == nil || last.Error.Code != 111 || !last.Error.Temporary {
		t.Fatalf("got %+v", last.Error)
	}
	c.Send(strings.Repeat("{}\n", 100))
	c.ExpectClose(3013)
}

func TestASlowReaderIsToldToReconnect(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, func(c *gateway.Config) { c.Limits.PendingBytes = 256 << 10 })
	w := g.Narrow().Open(path)
	w.Send(gt.Frame(0x81, `{"id":1,"connect":{}}`+"\n"+`{"id":2,"subscribe":{"channel":"t"}}`))
	g.AwaitMetric("signalbox_subscriptions", 1)
	for g.Metric("signalbox_subscriptions") == 1 {
		publish(t, g.Target, "t", slices.Repeat([]string{`"` + strings.Repeat("x", 60_000) + `"`}, 4)...)
	}
	w.UntilClose(3008)
}

func TestAnIdleClientCostsAboutWhatASignallingOneDoes(t *testing.T) {
	const clients = 1000
	g := gt.Start(t, unstored)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	cost := func(path, message string, replies int) int64 {
		subscriptions, before := g.Metric("signalbox_subscriptions"), heap()
		for range clients {
			w := g.Wire(path)
			w.Send(gt.Frame(0x81, message))
			for range replies {
				w.Next()
			}
		}
		g.AwaitMetric("signalbox_subscriptions", subscriptions+clients)
		return (heap() - before) / clients
	}
	signalling := cost("/signal", `{"type":"subscribe","topics":["a"]}`, 0)
	own := cost(path, `{"id":1,"connect":{}}`+"\n"+`{"id":2,"subscribe":{"channel":"b"}}`, 2)
	if own > signalling+200 {
		t.Errorf("%d bytes a connection, and %d with signalling", own, signalling)
	}
}
