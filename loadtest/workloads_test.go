package loadtest_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/loadtest"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

func TestSteadySendsTwoThousandMessagesASecond(t *testing.T) {
	t.Parallel()
	c := small((&signalServer{}).listen(t))
	c.Workload, c.Rate, c.Connections = "steady", 0, 16
	if report, r := run(t, c); report.Err() != nil || r.Sent != 200 || r.Delivered != 800 {
		t.Errorf("sent %d and delivered %d in 100 ms, %v", r.Sent, r.Delivered, report.Err())
	}
}

func TestTickerSendsTwoHundredMessagesASecondToTwoHundredSubscribers(t *testing.T) {
	t.Parallel()
	c := small((&signalServer{}).listen(t))
	c.Workload, c.Rate, c.Connections = "ticker", 0, 0
	if report, r := run(t, c); report.Err() != nil || r.Sent != 20 || r.Delivered != 4000 {
		t.Errorf("sent %d and delivered %d in 100 ms, %v", r.Sent, r.Delivered, report.Err())
	}
}

func TestAChangeInOneRecordOrQuoteIsDamage(t *testing.T) {
	for workload, text := range map[string]string{"large": `"b"]}]`, "quotes": `"ask":"`} {
		t.Run(workload, func(t *testing.T) {
			t.Parallel()
			server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
				if n == 10 {
					message = bytes.Clone(message)
					message[bytes.Index(message, []byte(text))+1] = 'c'
				}
				send(to, message)
			}}
			c := small(server.listen(t))
			c.Workload, c.Protocol, c.Timeout = workload, "signal", time.Second
			if _, r := run(t, c); r.Faults != (result.Faults{Lost: 1, Stray: 1}) {
				t.Errorf("got %+v", r.Faults)
			}
		})
	}
}

func TestOnlyTheOrderWithinATopicCounts(t *testing.T) {
	// The fourth message is held back until after a later one: with two topics, the sixth has the same topic.
	for after, reordered := range map[int]int64{5: 0, 6: 1} {
		var held []byte
		server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
			if n == 4 {
				held = message
				return
			}
			send(to, message)
			if n == after {
				send(to, held)
			}
		}}
		c := small(server.listen(t))
		c.Connections, c.Topics = 1, 2
		if _, r := run(t, c); r.Faults != (result.Faults{Reordered: reordered}) {
			t.Errorf("after message %d: %+v", after, r.Faults)
		}
	}
}

func TestTheBytesOfADeliveryAreThoseOnTheWire(t *testing.T) {
	t.Parallel()
	var written atomic.Int64
	server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
		const warmup, frameHeader = 4, 4
		if n > warmup {
			written.Add(int64(frameHeader + len(message)))
		}
		send(to, message)
	}}
	c := small(server.listen(t))
	c.Workload = "large"
	report, plain := run(t, c)
	if report.Err() != nil || plain.ReceivedBytes != written.Load() || plain.Figures.BytesPerDelivery != float64(written.Load())/160 {
		t.Errorf("%d bytes received of %d, %v", plain.ReceivedBytes, written.Load(), report.Err())
	}
	c.Compression = true
	if report, r := run(t, c); report.Err() != nil || r.Delivered != 160 || r.ReceivedBytes > plain.ReceivedBytes/10 {
		t.Errorf("%d deliveries in %d compressed bytes, %v", r.Delivered, r.ReceivedBytes, report.Err())
	}
}

func TestMixedAlternatesTopicsOnOneConnection(t *testing.T) {
	t.Parallel()
	const rooms, inFlight = 3, 4
	server := &signalServer{}
	report, r := run(t, loadtest.Config{
		Workload: "mixed", Protocol: "signal", URLs: []string{server.listen(t)}, Connections: 5 * rooms, RoomSize: 5,
		InFlight: inFlight, Duration: 100 * time.Millisecond, Warmup: 1, Loops: 2,
	})
	if report.Err() != nil || r.Sent == 0 || r.Sent%(rooms*inFlight) != 0 {
		t.Fatalf("sent %d, %v", r.Sent, report.Err())
	}
	server.mu.Lock()
	defer server.mu.Unlock()
	for i, p := range server.published {
		if first := server.published[i-i%(rooms*inFlight)]; p.from != first.from || (i > 0 && p.topic == server.published[i-1].topic) {
			t.Fatalf("publication %d repeats a topic, or has another sender than its burst: %v", i, server.published[:i+1])
		}
	}
}

func TestASeriesConnectsOnceAndMeasuresEachWorkloadApart(t *testing.T) {
	t.Parallel()
	server := &signalServer{}
	url := server.listen(t)
	var plans []drive.Plan
	for _, workload := range []string{"idle", "single", "burst", "steady"} {
		config := drive.Config{Workload: workload, URLs: []string{url}, Connections: 4, Duration: 50 * time.Millisecond, Warmup: 1}
		plans = append(plans, drive.Plan{Config: config})
	}
	results, err := drive.RunSeries(t.Context(), plans...)
	if err != nil || len(results) != len(plans) {
		t.Fatalf("%d results, %v", len(results), err)
	}
	for i, r := range results {
		if r.Err() != nil || r.Workload != plans[i].Workload || r.Delivered != 4*r.Sent || (r.Sent == 0) != (i == 0) {
			t.Errorf("%s sent %d and delivered %d, %v", r.Workload, r.Sent, r.Delivered, r.Err())
		}
	}
	server.mu.Lock()
	defer server.mu.Unlock()
	for _, n := range server.routes {
		if n != 4 || results[3].Sent != 100 {
			t.Errorf("%d connections, and %d steady messages", n, results[3].Sent)
		}
	}
	plans[2].Connections = 8
	_, err = drive.RunSeries(t.Context(), plans...)
	wantError(t, err, "burst cannot use the connections of idle")
}

func TestCheckExplainsWhatCannotBeCombined(t *testing.T) {
	for says, c := range map[string]loadtest.Config{
		"seed protocol cannot share a room": {Workload: "mixed", Protocol: "signal, seed"},
		`no protocol ""`:                    {Workload: "mixed", Protocol: "signal,"},
		"signal protocol cannot resume":     {Workload: "reconnect", Protocol: "centrifuge,signal"},
		"more subscribers than senders":     {Workload: "reconnect", Connections: 1},
		"drop rate must be":                 {Workload: "reconnect", DropRate: -1},
		"needs a workload with messages":    {Workload: "idle", Protocol: "centrifuge", DropRate: 1},
		"nchan protocol has one topic":      {Workload: "rooms", Protocol: "nchan", Topics: 2},
	} {
		wantError(t, c.Check(), says)
	}
}

func TestWithAnAdminURLEveryMessageIsACallOfTheAPI(t *testing.T) {
	t.Parallel()
	server := &signalServer{}
	var calls atomic.Int64
	admin := http.NewServeMux()
	admin.HandleFunc("POST /api/publish", func(_ http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		body, _ := io.ReadAll(r.Body)
		server.handle(nil, append([]byte(`{"type":"publish",`), body[1:]...))
	})
	api := httptest.NewServer(admin)
	defer api.Close()
	c := small(server.listen(t))
	c.RoomSize = 1
	r, err := drive.Run(t.Context(), drive.Plan{Config: drive.Config(c), AdminURL: api.URL})
	if err != nil || r.Err() != nil || r.Delivered != 40 || calls.Load() != int64(server.delivered()) {
		t.Errorf("%d calls gave %+v, %v", calls.Load(), r, err)
	}
}
