package seed_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTheProtocolHoldsInEveryDeployment(t *testing.T) {
	gatewaytest.Each(t, func(t *testing.T, g *gatewaytest.Target) {
		for _, promise := range []func(*testing.T, *gatewaytest.Target){
			initAndPingAreAnswered, badRequestsAreRefusedByCause, historyThenWaitThenLive, subscribersStartWhereTheyAsk,
			messagesPassUnchanged, pipelinedRequestsAreAnsweredInOrder, racingSendersHaveOneWinnerEach, selfForwardingRunsInPlace,
		} {
			promise(t, g)
		}
	})
}

func initAndPingAreAnswered(t *testing.T, g *gatewaytest.Target) {
	const init = `{"type":"init","v":0,"queues":0,"forwarding":0,"custom":3}`
	for _, path := range []string{"/seed", "/?queues=1", "/?forwarding=1"} {
		s := g.Dial(path)
		exchange(s, init, `{"type":"response","response":{"v":0,"queues":0,"forwarding":0}}`)
		expectRefusal(t, s, init, "must be the first request")
		s.SendBinary([]byte(ping))
		s.Expect(accepted)
	}
}

var badRequests = [][2]string{
	{`{`, "JSON"}, {`null`, "object"}, {`[]`, "object"}, {``, "JSON"},
	{`{"type":"subscribe","topics":5}`, `"queueId"`},
	{`{"type":"shout"}`, `"type"`},
	{`{"type":"send","content":"..."}`, `"message"`},
	{`{"type":"subscribe","queueId":"q","nonce":-1}`, `"nonce"`},
	{send("nobody", 1, "c"), "next nonce is 0"},
	{subscribe(strings.Repeat("q", 256), 0), "255 characters"},
}

func badRequestsAreRefusedByCause(t *testing.T, g *gatewaytest.Target) {
	s := g.Dial("/seed")
	for _, bad := range badRequests {
		expectRefusal(t, s, bad[0], bad[1])
	}
	expectRefusal(t, s, strings.Repeat("[", 60_000), "")
	expectRefusal(t, s, send("q", 0, strings.Repeat("x", 65_000)), "65000 characters")
	s.SendBinary([]byte("{\"type\":\"\xff\"}"))
	if r := gatewaytest.Decode[reply](s); !strings.Contains(r.Response.Error, "UTF-8") {
		t.Errorf("invalid UTF-8: %+v", r)
	}
	expectQuiet(s)
}

func historyThenWaitThenLive(t *testing.T, g *gatewaytest.Target) {
	writer, reader := g.Dial("/seed"), g.Dial("/seed")
	exchange(reader, `{"type":"subscribe","queueId":"h"}`, accepted, waitEvent("h"))
	exchange(writer, send("h", 0, "a"), accepted)
	expectRefusal(t, writer, send("h", 0, "b"), "nonce 0 is taken")
	reader.Expect(newEvent("h", 0, "a"))

	// Subscribing again starts over, and live messages still come once, the client's own too.
	exchange(reader, subscribe("h", 0), accepted, newEvent("h", 0, "a"), waitEvent("h"))
	reader.Send(send("h", 1, "own"))
	if got := reader.Read() + reader.Read(); got != accepted+newEvent("h", 1, "own") && got != newEvent("h", 1, "own")+accepted {
		t.Fatalf("after its own send: %s", got)
	}
	exchange(writer, send("h", 2, "c"), accepted)
	reader.Expect(newEvent("h", 2, "c"))
	expectQuiet(reader)
}

func subscribersStartWhereTheyAsk(_ *testing.T, g *gatewaytest.Target) {
	writer, last, beyond := g.Dial("/seed"), g.Dial("/seed"), g.Dial("/seed")
	fill(writer, "s", 3, "c")
	exchange(last, subscribe("s", 2), accepted, newEvent("s", 2, "c"), waitEvent("s"))
	exchange(beyond, subscribe("s", 5), accepted, waitEvent("s"))
	for nonce := 3; nonce <= 6; nonce++ {
		exchange(writer, send("s", nonce, "c"), accepted)
		last.Expect(newEvent("s", nonce, "c"))
	}
	beyond.Expect(newEvent("s", 5, "c"))
	beyond.Expect(newEvent("s", 6, "c"))
}

func messagesPassUnchanged(_ *testing.T, g *gatewaytest.Target) {
	for _, queue := range []string{"", "a.b", "a", "*", ">", "a b", strings.Repeat("🚦", 255)} {
		s := g.Dial("/seed")
		body := fmt.Sprintf("{\"nonce\":0,\r\n\"queueId\":\"%s\",\"n\":12345678901234567890,\"content\":\"%s\"}", queue, strings.Repeat("🚦", 16_000))
		s.Send(`{"type":"send","message":` + body + `}`)
		s.Send(subscribe(queue, 0))
		for _, want := range []string{accepted, accepted, `{"type":"event","event":{"type":"new","message":` + body + `}}`, waitEvent(queue)} {
			s.Expect(want)
		}
	}
}

func pipelinedRequestsAreAnsweredInOrder(t *testing.T, g *gatewaytest.Target) {
	s, random := g.Dial("/seed"), rand.New(rand.NewPCG(5, 5))
	var causes []string // empty for success
	for length := 0; len(causes) < 1000; {
		request, cause := ping, ""
		switch random.IntN(6) {
		case 0, 1:
			request, length = send("p", length, "c"), length+1
		case 2:
			// Each of these has a refusal of its own, so no two responses can change places unseen.
			request, cause = send("p", length+1+len(causes), "c"), fmt.Sprintf("nonce %d would leave a gap", length+1+len(causes))
		case 3:
			request = subscribe("p", max(length-2, 0))
		case 4:
			bad := badRequests[random.IntN(len(badRequests))]
			request, cause = bad[0], bad[1]
		}
		s.Send(request)
		causes = append(causes, cause)
	}
	for i := 0; i < len(causes); {
		r := gatewaytest.Decode[reply](s)
		if r.Type == "event" {
			continue
		}
		if r.Response.Status != (causes[i] == "") || !strings.Contains(r.Response.Error, causes[i]) {
			t.Fatalf("response %d is %+v, want %q", i, r.Response, causes[i])
		}
		i++
	}
}

func racingSendersHaveOneWinnerEach(t *testing.T, g *gatewaytest.Target) { race(t, g, 50) }

func TestTwentySendersRaceForAThousandNonces(t *testing.T) {
	race(t, gatewaytest.Start(t).Target, 1000)
}

// race has every sender try every nonce, while subscribers join at random moments.
func race(t *testing.T, g *gatewaytest.Target, total int) {
	const senders = 20
	var (
		clients sync.WaitGroup
		winners sync.Map // nonce to content
		seen    [8][]string
		joins   = map[int]func(){} // by the nonce whose winner starts the subscriber
		random  = rand.New(rand.NewPCG(7, 7))
	)
	for i, moment := range random.Perm(total)[:len(seen)] {
		s := g.Dial("/seed")
		joins[moment] = func() {
			var err error
			seen[i], err = follow(s, "race", total)
			if err != nil {
				t.Errorf("subscriber %d: %v", i, err)
			}
		}
	}
	for sender := range senders {
		s, content := g.Dial("/seed"), fmt.Sprint("from ", sender)
		clients.Go(func() {
			for nonce := range total {
				r, err := tryAsk(s, send("race", nonce, content))
				if err != nil || !r.Response.Status && r.Response.Error != fmt.Sprintf("nonce %d is taken", nonce) {
					t.Errorf("nonce %d: %+v, %v", nonce, r, err)
					return
				}
				if !r.Response.Status {
					continue
				}
				if _, taken := winners.LoadOrStore(nonce, content); taken {
					t.Errorf("nonce %d has two winners", nonce)
				} else if join := joins[nonce]; join != nil {
					clients.Go(join)
				}
			}
		})
	}
	clients.Wait()
	for i, contents := range seen {
		for nonce := range total {
			if winner, _ := winners.Load(nonce); len(contents) != total || winner != contents[nonce] {
				t.Fatalf("subscriber %d has %d messages, and not %v at %d", i, len(contents), winner, nonce)
			}
		}
	}
}

// follow subscribes from 0, and returns count contents if they came in nonce order with one "wait".
func follow(s *gatewaytest.Socket, queue string, count int) (contents []string, err error) {
	if r, err := tryAsk(s, subscribe(queue, 0)); err != nil || !r.Response.Status {
		return nil, fmt.Errorf("subscribing: %+v, %w", r, err)
	}
	for waited := false; !waited || len(contents) < count; {
		switch r, err := tryRead(s); {
		case err != nil:
			return contents, err
		case r.Event.Type == "wait" && !waited:
			waited = true
		case r.Event.Type == "new" && r.Event.Message.Nonce == len(contents):
			contents = append(contents, r.Event.Message.Content)
		default:
			return contents, fmt.Errorf("after %d messages: %+v", len(contents), r)
		}
	}
	return contents, nil
}

func TestAStalledSubscriberIsNotClosedAndMissesNothing(t *testing.T) {
	const count = 140 // 8 MB, more than the sockets and the backlog hold
	content := strings.Repeat("x", 60_000)
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Fsync, c.Limits.PendingBytes = "interval", 1<<20 })
	live, late, writer := g.Dial("/seed"), g.Dial("/seed"), g.Dial("/seed")
	exchange(live, subscribe("q", 0), accepted, waitEvent("q"))
	fill(writer, "q", count, content)
	exchange(late, subscribe("q", 0), accepted)
	for _, s := range []*gatewaytest.Socket{live, late} {
		for nonce := range count {
			if s.Read() != newEvent("q", nonce, content) {
				t.Fatalf("message %d is another", nonce)
			}
		}
	}
	late.Expect(waitEvent("q"))
}

func TestABusyLoopSkipsNoMessage(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Limits.QueueBytes, c.Compression = 1, true })
	plain := g.Dial("/seed")
	deflated := gatewaytest.DialURL(t, "ws://"+g.Addr+"/seed", &websocket.DialOptions{CompressionMode: websocket.CompressionNoContextTakeover})
	content := strings.Repeat("x", 2000)
	for _, s := range []*gatewaytest.Socket{plain, deflated} {
		exchange(s, subscribe("q", 0), accepted, waitEvent("q"))
	}
	fill(g.Dial("/seed"), "q", 300, content)
	for nonce := range 300 {
		plain.Expect(newEvent("q", nonce, content))
		deflated.Expect(newEvent("q", nonce, content))
	}
}
