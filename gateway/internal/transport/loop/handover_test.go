package loop_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const manyLoops = 16

func spawnManyLoops(t *testing.T) *gt.Process {
	t.Helper()
	return gt.Spawn(t, t.TempDir(), "--protocols=signal", fmt.Sprint("--loops=", manyLoops))
}

// subscribers returns n new subscribers of topic. Loops take turns, so each is on the loop after the last one's.
func subscribers(t *testing.T, p *gt.Process, topic string, n int) (wires []*gt.Wire) {
	t.Helper()
	for range n {
		wires = append(wires, gt.NewWire(t, p.Raw().TCPConn).Subscribe(topic))
	}
	return wires
}

func publishTo(topic, data string) string {
	return gt.Frame(text, fmt.Sprintf(`{"type":"publish","topic":%q,"data":%q}`, topic, data))
}

// wakeUpsEach returns the loops' wake-ups for one publication to wires.
func wakeUpsEach(p *gt.Process, wires []*gt.Wire, publish func()) float64 {
	return p.WakeUpsEach(func() {
		publish()
		for _, w := range wires {
			w.Next()
		}
	})
}

func TestAPublicationToASmallRoomWakesOneLoop(t *testing.T) {
	p := spawnManyLoops(t)
	room := subscribers(t, p, "room", 10)
	if n := wakeUpsEach(p, room, func() { room[0].Send(publishTo("room", "x")) }); n > 1.5 {
		t.Errorf("%.2f wake-ups for a room on ten loops", n)
	}
}

func TestABackEndsPublicationToASmallRoomWakesOneMoreLoop(t *testing.T) {
	p := spawnManyLoops(t)
	room := subscribers(t, p, "room", 10)
	call := func(topic string) func() {
		return func() { p.Admin(http.MethodPost, "/api/publish", `{"topic":"`+topic+`","data":1}`) }
	}
	if n := wakeUpsEach(p, room, call("room")) - wakeUpsEach(p, nil, call("nobody")); n > 2 {
		t.Errorf("%.2f more wake-ups for a room on ten loops", n)
	}
}

func TestALargeTopicUsesEveryLoop(t *testing.T) {
	p := spawnManyLoops(t)
	topic := subscribers(t, p, "large", 4*manyLoops)
	if n := wakeUpsEach(p, topic, func() { topic[0].Send(publishTo("large", "x")) }); n < manyLoops/2 {
		t.Errorf("%.2f of %d loops served a large topic", n, manyLoops)
	}
}

func TestMuchOutputForSmallRoomsIsSharedOutAmongTheLoops(t *testing.T) {
	p := spawnManyLoops(t)
	room := subscribers(t, p, "room", manyLoops)
	large := publishTo("room", strings.Repeat("x", 40_000)) // some 600 KB for the other loops to send
	if n := wakeUpsEach(p, room, func() { room[0].Send(large) }); n < 3.5 {
		t.Errorf("%.2f loops shared the sending", n)
	}
}

// Whether a publication is queued by a visit or by a task depends on the topic's size and on what
// the loop is doing at that moment. Neither way may overtake the other.
func TestVisitsAndTasksKeepEachSendersOrder(t *testing.T) {
	const clients, senders, messages = 40, 4, 600
	g := gt.Start(t, noStore, func(c *gateway.Config) { c.Loops = 8 })
	var both, publishers []*gt.Wire
	for i := range clients {
		w := gt.NewWire(t, g.Raw().TCPConn).Subscribe("large")
		if i < 8 {
			w.Send(gt.Frame(text, `{"type":"subscribe","topics":["small"]}`) + gt.Frame(text, `{"type":"ping"}`))
			w.Expect(text, `{"type":"pong"}`)
			both = append(both, w)
		}
	}
	for range senders {
		publishers = append(publishers, g.Wire("/signal"))
	}
	var sending sync.WaitGroup
	defer sending.Wait()
	for sender := range 2 * senders {
		sending.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(sender)))
			for n := range messages {
				topic, data := "small", fmt.Sprint(sender, n)
				if random.IntN(4) == 0 {
					topic = "large"
				}
				if sender < senders {
					publishers[sender].Send(publishTo(topic, data))
				} else if err := g.Publish(topic, []byte(data)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for _, w := range both {
		var next [2 * senders]int
		for range 2 * senders * messages {
			var got struct{ Data string }
			var sender, n int
			_, payload := w.Next()
			if err := json.Unmarshal([]byte(payload), &got); err != nil {
				t.Fatal(err)
			}
			if _, err := fmt.Sscan(got.Data, &sender, &n); err != nil || n != next[sender] {
				t.Fatalf("got %s after %v", payload, next)
			}
			next[sender]++
		}
	}
}
