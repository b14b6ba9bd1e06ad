package faults

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const put = "PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\n"

func TestAFloodThatIsNeverReadClosesItsSender(t *testing.T) {
	p := spawn(t, "--max-pending-bytes=256KiB")
	unharmed := bystanders(t, p.Target)
	type flood struct{ path, opening, repeated string }
	floods := []flood{
		{"/peers", "", gt.Frame(text, `{"type":1,"topic":"","data":"`+strings.Repeat("x", 1000)+`"}`)},
		{"/signal", "", gt.Frame(text, `{"type":"ping"}`)},
		{"/seed", "", gt.Frame(text, `{"type":"ping"}`)},
		{reusable, "", gt.Frame(text, `{"type":"subscribe","paths":["a"]}`)},
	}
	for _, path := range socketPaths {
		floods = append(floods, flood{path, "", gt.Frame(gt.Fin|gt.Ping, strings.Repeat("x", 125))},
			flood{path, "", gt.Frame(gt.Fin|gt.Pong, "")},
			flood{path, gt.Frame(gt.Text, ""), gt.Frame(gt.Continuation, "")})
	}
	closed := func() float64 { return p.Metric(closes("pending_bytes")) + p.Metric(closes("message_rate")) }
	pour := func(w *gt.Wire, repeated string) {
		batch := strings.Repeat(repeated, 100_000/len(repeated))
		for before, sent := closed(), 0; closed() == before; sent += len(batch) {
			w.Send(batch)
			if sent > 100*gt.MiB {
				t.Fatalf("a flood of %.40q goes on", repeated)
			}
		}
	}
	for _, f := range floods {
		w := p.Narrow().Open(f.path)
		w.Send(f.opening)
		pour(w, f.repeated)
		_, reason := w.UntilClose(1008)
		contains(t, reason, "(--max-")
	}
	pour(p.Narrow(), get("/healthz"))
	atMost(t, "the peak of resident memory", p.Peak(), 150*gt.MiB)
	unharmed()
}

func TestAClientThatAnswersNoPingIsClosedOnEveryProtocol(t *testing.T) {
	t.Parallel()
	p := spawn(t, "--websocket-ping-interval=100ms", "--websocket-pong-timeout=200ms")
	for _, path := range socketPaths {
		_, reason := p.Wire(path).UntilClose(1008)
		contains(t, reason, "--websocket-pong-timeout")
	}
}

func TestInputThatTricklesOrStopsIsCutOff(t *testing.T) {
	t.Parallel()
	p := spawn(t, "--head-timeout=1s")
	var senders sync.WaitGroup
	defer senders.Wait()
	trickle := func(w *gt.Wire, opening, rest string) *gt.Wire {
		w.Send(opening)
		senders.Go(func() {
			for i := range rest {
				if _, err := io.WriteString(w, rest[i:i+1]); err != nil {
					return
				}
				time.Sleep(100 * time.Millisecond)
			}
		})
		return w
	}
	endless := strings.Repeat("x", 1000)
	var sockets []*gt.Wire
	for _, path := range socketPaths {
		sockets = append(sockets, trickle(p.Wire(path), "", gt.Frame(text, endless)),
			trickle(p.Wire(path), gt.Frame(gt.Text, ""), strings.Repeat(gt.Frame(gt.Continuation, ""), 200)))
	}
	requests := []*gt.Wire{
		trickle(connect(t, p.Target), "", gt.Handshake("/peers")),
		trickle(connect(t, p.Target), "POST /signal HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\r\n", endless),
		trickle(connect(t, p.Target), put+"Transfer-Encoding: chunked\r\n\r\n", "3e8\r\n"+endless),
		trickle(connect(t, p.Target), put+"Content-Length: 8000000\r\n\r\n"+strings.Repeat(endless, 7000), ""),
	}
	silent := connect(t, p.Target)
	for _, w := range sockets {
		_, reason := w.UntilClose(1008)
		contains(t, reason, "too long")
		_ = w.Close()
	}
	for _, w := range requests {
		w.ExpectBody(http.StatusRequestTimeout)
		_ = w.Close()
	}
	silent.ExpectEnd()
	p.AwaitMetric("signalbox_input_bytes", 0)
}

func TestASlowButSteadyUploadOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	w := connect(t, spawn(t, "--head-timeout=1s").Target)
	w.Send(put + "Content-Length: 25002\r\n\r\n\"")
	for range 25 {
		w.Send(strings.Repeat("x", 1000))
		time.Sleep(100 * time.Millisecond)
	}
	w.Send(`"`)
	w.ExpectBody(http.StatusAccepted)
}

func TestOnlyBytesThatArriveTakeMemoryAndThoseUpToTheCap(t *testing.T) {
	const clients = 500
	p := spawn(t, "--head-timeout=1m", "--max-total-pending-bytes=16MiB")
	unharmed, before := bystanders(t, p.Target), p.Heap()
	var uploads []*gt.Wire
	for range clients {
		w := connect(t, p.Target)
		w.Send(put + "Expect: 100-continue\r\nContent-Length: 8000000\r\n\r\n")
		w.ExpectStatus(http.StatusContinue)
		uploads = append(uploads, w)
		p.Wire(reusable).Send(gt.FrameHeader(text, 1_000_000))
	}
	atMost(t, "the heap's growth for 4.5 GB announced", p.Heap()-before, 4*gt.MiB)

	part := strings.Repeat(" ", 500_000)
	for _, w := range uploads {
		w.Send(part)
	}
	gt.Eventually(t, "what does not fit is refused", func() bool { return p.Metric(refusals("total_pending_bytes")) > clients*0.8 })
	atMost(t, "the heap's growth for 250 MB sent", p.Heap()-before, 32*gt.MiB)
	unharmed()
}
