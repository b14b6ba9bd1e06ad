package centrifuge_test

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const recoverFrom = `"subscribe":{"channel":%q,"recover":true,"epoch":%q,"offset":%d}`

func offsets(publications []publication) (all []uint64) {
	for _, p := range publications {
		all = append(all, p.Offset)
	}
	return all
}

func TestAClientIsToldWhetherItHasRecovered(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory, func(c *gateway.Config) { c.History.Size = 3 })
	first := connect(t, g.Target, "")
	start := first.subscribe("kept")
	if !start.Recoverable || start.WasRecovering || start.Offset != 0 || start.Epoch == "" {
		t.Fatalf("got %+v", start)
	}
	first.Send(`{"id":5,"publish":{"channel":"kept","data":1}}`)
	first.Expect(`{"push":{"channel":"kept","pub":{"data":1,"offset":1,"info":{"user":"","client":%q}}}}`, first.id)
	first.Expect(`{"id":5,"publish":{}}`)
	if r := connect(t, g.Target, "").ok(recoverFrom, "kept", start.Epoch, 0).Subscribe; !r.Recovered || len(r.Publications) != 1 {
		t.Errorf("from before the first publication: %+v", r)
	}
	publish(t, g.Target, "kept", "2", "3", "4", "5")

	for _, c := range []struct {
		epoch        string
		from, offset uint64
		recovered    bool
		publications []uint64
	}{
		{start.Epoch, 2, 2, true, []uint64{3, 4, 5}},
		{start.Epoch, 5, 5, true, nil},
		{start.Epoch, 1, 5, false, nil},
		{start.Epoch, 6, 5, false, nil},
		{"other", 4, 5, false, nil},
	} {
		client := connect(t, g.Target, "")
		if !c.recovered {
			client.refused(112, `"subscribe":{"channel":"kept","recover":true,"epoch":%q,"offset":%d,"flag":2}`, c.epoch, c.from)
		}
		r := client.ok(recoverFrom, "kept", c.epoch, c.from).Subscribe
		if !r.WasRecovering || r.Recovered != c.recovered || r.Offset != c.offset || !slices.Equal(offsets(r.Publications), c.publications) {
			t.Errorf("from %+v: %+v", c, r)
		}
	}
	if r := connect(t, g.Target, "").ok(recoverFrom, "other", start.Epoch, 1).Subscribe; !r.WasRecovering || r.Recovered || r.Recoverable {
		t.Errorf("without a history: %+v", r)
	}

	reader := connect(t, g.Target, "")
	for query, want := range map[string][]uint64{
		`"limit":0`: nil, `"limit":-1`: {3, 4, 5}, `"limit":2,"reverse":true`: {5, 4},
		`"limit":1,"since":{"offset":3,"epoch":"` + start.Epoch + `"}`: {4}, `"limit":9,"reverse":true,"since":{"offset":5}`: {4, 3},
	} {
		if r := reader.ok(`"history":{"channel":"kept",%s}`, query).History; r.Offset != 5 || !slices.Equal(offsets(r.Publications), want) {
			t.Errorf("%s: %+v", query, r)
		}
	}
	reader.refused(112, `"history":{"channel":"kept","since":{"epoch":"other"}}`)
}

func TestACommandSeesThePublicationsBeforeIt(t *testing.T) {
	t.Parallel()
	c := connect(t, gt.Start(t, unstored, withHistory).Target, "")
	afterPublishing := func(request string) {
		c.Send(`{"id":1,"publish":{"channel":"kept","data":1}}` + "\n" + `{"id":2,` + request + `}`)
	}
	afterPublishing(`"history":{"channel":"kept","limit":-1}`)
	c.Expect(`{"id":1,"publish":{}}`)
	if r := gt.Decode[reply](c.Socket).History; r == nil || len(r.Publications) != 1 {
		t.Fatalf("the history is %+v", r)
	}
	afterPublishing(`"subscribe":{"channel":"kept"}`)
	c.Expect(`{"id":1,"publish":{}}`)
	if r := gt.Decode[reply](c.Socket).Subscribe; r == nil || r.Offset != 2 {
		t.Fatalf("the subscription starts at %+v", r)
	}
	afterPublishing(`"unsubscribe":{"channel":"kept"}`)
	c.Expect(`{"push":{"channel":"kept","pub":{"data":1,"offset":3,"info":{"user":"","client":%q}}}}`, c.id)
	c.Expect(`{"id":1,"publish":{}}`)
	c.Expect(`{"id":2,"unsubscribe":{}}`)
}

// follow reads a channel's numbered publications from a reply and the pushes after it.
func follow(c *client, r *result, from, to uint64) {
	c.t.Helper()
	if !r.Recovered {
		c.t.Fatalf("not recovered from %d: %+v", from, r)
	}
	for next, waiting := from+1, r.Publications; next <= to; next, waiting = next+1, waiting[1:] {
		if len(waiting) == 0 {
			waiting = []publication{*gt.Decode[reply](c.Socket).Push.Pub}
		}
		if p := waiting[0]; p.Offset != next || !strings.HasPrefix(string(p.Data), fmt.Sprintf("[%d,", next)) {
			c.t.Fatalf("got %.40s at offset %d; want number %d", p.Data, p.Offset, next)
		}
	}
}

func numbered(n uint64, padding int) string {
	return fmt.Sprintf(`[%d,"%s"]`, n, strings.Repeat("x", padding))
}

func TestRecoveryMeetsLivePublicationsWithNoGapOrRepeat(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, g *gt.Target) {
		const total, stride = 600, 20
		sender := connect(t, g, "")
		epoch := sender.ok(`"history":{"channel":"kept"}`).History.Epoch
		var sending sync.WaitGroup
		defer sending.Wait()
		sending.Go(func() {
			for n := range uint64(total) {
				_ = sender.Conn.Write(t.Context(), websocket.MessageText, []byte(`{"id":1,"publish":{"channel":"kept","data":`+numbered(n+1, 2000)+`}}`))
				if text, err := sender.TryRead(); text != `{"id":1,"publish":{}}` {
					t.Errorf("the sender got %s, %v", text, err)
					return
				}
			}
		})
		for from := uint64(0); from < total; from += stride {
			c := connect(t, g, "")
			follow(c, c.ok(recoverFrom, "kept", epoch, from).Subscribe, from, from+stride)
			_ = c.Conn.CloseNow()
		}
	}
	t.Run("one node", func(t *testing.T) { check(t, gt.Start(t, unstored, withHistory).Target) })
	t.Run("cluster", func(t *testing.T) { check(t, gt.StartCluster(t, unstored, withHistory).Target) })
}

func TestAClientRecoversMoreThanMayWaitForIt(t *testing.T) {
	t.Parallel()
	const channels, each = 12, 40
	g := gt.Start(t, unstored, withHistory, func(c *gateway.Config) { c.Limits.PendingBytes = 512 << 10 })
	c := connect(t, g.Target, "")
	var commands []string
	for i := range channels {
		for n := range uint64(each) {
			publish(t, g.Target, "kept"+strconv.Itoa(i), numbered(n+1, 30_000))
		}
		commands = append(commands, fmt.Sprintf(`{"id":%d,`+recoverFrom+`}`, i+1, "kept"+strconv.Itoa(i), "", 0))
	}
	c.Send("%s", strings.Join(commands, "\n"))
	seen := map[string]uint64{}
	for count := 0; count < channels*(each+1); {
		r := gt.Decode[reply](c.Socket)
		channel, got := "kept"+strconv.Itoa(r.ID-1), []publication(nil)
		switch {
		case r.Subscribe != nil && r.Subscribe.Recovered:
			got = r.Subscribe.Publications
			publish(t, g.Target, channel, numbered(each+1, 0)) // arrives while the client is catching up
		case r.Push != nil && r.Push.Pub != nil:
			channel, got = r.Push.Channel, []publication{*r.Push.Pub}
		default:
			t.Fatalf("got %+v", r)
		}
		for _, p := range got {
			seen[channel]++
			if p.Offset != seen[channel] {
				t.Fatalf("%s: offset %d in place of %d", channel, p.Offset, seen[channel])
			}
			count++
		}
	}
	c.quiet()
	g.AwaitMetric("signalbox_subscriptions", channels)
}

func TestAClientThatFallsOffTheHistoryWhileCatchingUpIsTold(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory)
	for range 3 { // more than a socket's buffers take
		publish(t, g.Target, "kept", slices.Repeat([]string{numbered(0, 60_000)}, 100)...)
	}
	w := g.Narrow().Open(path)
	w.Send(gt.Frame(0x81, `{"id":1,"connect":{}}`+"\n"+fmt.Sprintf(`{"id":2,`+recoverFrom+`}`, "kept", "", 0)))
	w.Next()
	if _, text := w.Next(); !strings.Contains(text, `"recovered":true`) {
		t.Fatalf("got %.200s", text)
	}
	g.Admin(http.MethodDelete, "/api/history/kept", "")
	for {
		if _, text := w.Next(); !strings.Contains(text, `"pub"`) {
			if !strings.Contains(text, `"unsubscribe":{"code":2500`) {
				t.Fatalf("got %.200s", text)
			}
			return
		}
	}
}

func TestAClientThatIgnoresPingFramesStillCatchesUp(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withHistory)
	publish(t, g.Target, "kept", slices.Repeat([]string{numbered(0, 1000)}, 300)...)
	w := g.Wire(path)
	w.Send(gt.Frame(0x81, `{"id":1,"connect":{}}`+"\n"+fmt.Sprintf(`{"id":2,`+recoverFrom+`}`, "kept", "", 0)))
	for pushed := 0; pushed < 300; {
		if _, text := w.Next(); strings.Contains(text, `"pub"`) {
			pushed++
		}
	}
}

func TestASubscriptionTooManyIsRefusedOnceItHasCaughtUp(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory, func(c *gateway.Config) { c.Limits.Subscriptions = 1 })
	publish(t, g.Target, "kept", numbered(1, 20_000))
	c := connect(t, g.Target, "")
	c.subscribe("other")
	follow(c, c.ok(recoverFrom, "kept", "", 0).Subscribe, 0, 1)
	c.expectUnsubscribe("kept", 2500)
	c.refused(106, recoverFrom, "kept", "", 1)
}

func TestEverySenderIsToldWhenItsPublicationIsNotStored(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	g := gt.Start(t, unstored, withHistory, gt.OnNATS(nats.URL()))
	c, peer, signal := connect(t, g.Target, ""), g.Dial("/peers"), g.Dial("/signal")
	nats.Kill(0)
	peer.Send(`{"type":6,"topic":"kept","n":1}`)
	signal.Send(`{"type":"publish","topic":"kept"}`)
	if r := c.refused(100, `"publish":{"channel":"kept","data":1}`); !r.Error.Temporary {
		t.Errorf("got %+v", r.Error)
	}
	for socket, want := range map[*gt.Socket]string{peer: `{"type":6,"topic":"kept","n":1,"error":"`, signal: `{"type":"error","error":"`} {
		if got := socket.Read(); !strings.HasPrefix(got, want) {
			t.Errorf("got %s", got)
		}
	}
}

func TestAStoppingNodeAnswersEveryPublicationThatItStored(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory, func(c *gateway.Config) { c.Fsync = "always" })
	c := connect(t, g.Target, "")
	var work sync.WaitGroup
	work.Go(func() {
		commands := []byte(strings.Repeat(`{"id":1,"publish":{"channel":"kept","data":1}}`+"\n", 10))
		for range 1500 {
			if c.Conn.Write(t.Context(), websocket.MessageText, commands) != nil {
				return
			}
		}
	})
	var answered uint64
	for text, err := c.TryRead(); err == nil; text, err = c.TryRead() {
		if text != `{"id":1,"publish":{}}` {
			t.Fatalf("got %s", text)
		}
		answered++
		if answered == 1 {
			work.Go(g.Stop)
		}
	}
	work.Wait()
	if stored := connect(t, g.Restart().Target, "").subscribe("kept").Offset; stored != answered {
		t.Errorf("%d were stored and %d answered", stored, answered)
	}
}

func TestASubscribeThatFailsDoesNotStandInTheWayOfTheNext(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory)
	c := connect(t, g.Target, "")
	c.Send(`{"id":1,"subscribe":{"channel":"kept","recover":true,"epoch":"x","offset":4,"flag":2}}
		{"id":2,"subscribe":{"channel":"kept"}}`)
	if r := gt.Decode[reply](c.Socket); r.ID != 1 || r.Error == nil || r.Error.Code != 112 {
		t.Fatalf("got %+v, error %+v", r, r.Error)
	}
	if r := gt.Decode[reply](c.Socket); r.ID != 2 || r.Subscribe == nil {
		t.Fatalf("got %+v, error %+v", r, r.Error)
	}
	g.AwaitMetric("signalbox_subscriptions", 1)
}

func TestOfTooManyRecoveringSubscribesTheFirstSucceed(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, unstored, withHistory, func(c *gateway.Config) { c.Limits.Subscriptions = 2 })
	c := connect(t, g.Target, "")
	var commands []string
	for id := 1; id <= 4; id++ {
		commands = append(commands, fmt.Sprintf(`{"id":%d,`+recoverFrom+`}`, id, fmt.Sprint("kept", id), "", 0))
	}
	c.Send("%s", strings.Join(commands, "\n"))
	for range commands {
		if r := gt.Decode[reply](c.Socket); (r.Error == nil) != (r.ID <= 2) {
			t.Errorf("got %+v, error %+v", r, r.Error)
		}
	}
}
