package loop_test

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func terminate(p *gt.Process) <-chan int {
	code := make(chan int, 1)
	go func() { code <- p.Terminate() }()
	return code
}

func expectExit(t *testing.T, p *gt.Process, code <-chan int) {
	t.Helper()
	if got := <-code; got != 0 {
		t.Fatalf("exit code %d:\n%s", got, p.Logs())
	}
}

func TestSIGTERMFailsReadinessServesOnAndThenCloses(t *testing.T) {
	t.Parallel()
	const delay = 3 * time.Second
	p := gt.Spawn(t, t.TempDir(), "--drain-delay", delay.String(), "--drain-timeout", "1h")
	socket, stream := p.Dial("/peers"), p.Stream("/events?topic=t")
	signalled := time.Now()
	code := terminate(p)
	gt.Eventually(t, "/readyz fails", func() bool { return p.Do("GET", "/readyz", "").Status == http.StatusServiceUnavailable })
	if r := p.Do("GET", "/healthz", ""); r.Status != http.StatusOK {
		t.Errorf("/healthz is %d", r.Status)
	}
	late := p.Wire("/peers")
	expectEcho(late, "still served")

	socket.ExpectClose(1001)
	if waited := time.Since(signalled); waited < delay {
		t.Errorf("closed after %v", waited)
	}
	late.ExpectClose(1001)
	stream.ExpectEnd()
	expectExit(t, p, code) // so with few clients it does not wait for --drain-timeout
}

func TestADrainIsSpreadOutAndNotHeldUpByClientsThatComeBack(t *testing.T) {
	p := gt.Spawn(t, t.TempDir(), "--protocols", "peers,icepeak", "--loops", "1", "--drain-timeout", "1h")
	wires := make([]*gt.Wire, 600)
	for i := range wires {
		wires[i] = p.Wire("/peers")
	}
	posting := gt.NewWire(t, p.Raw().TCPConn)
	posting.Send("PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
	posting.ExpectStatus(http.StatusContinue)

	signalled := time.Now()
	code := terminate(p)
	closed := make([]time.Duration, len(wires))
	var readers sync.WaitGroup
	for i, w := range wires {
		readers.Go(func() {
			if first, payload, err := w.TryNext(); err != nil || first != gt.Fin|gt.Close || payload[:2] != "\x03\xe9" {
				t.Errorf("got frame %#x %q, %v; want close code 1001", first, payload, err)
			}
			closed[i] = time.Since(signalled)
			_ = w.Close()
			if _, status, _ := gt.TryDial("ws://"+p.Addr+"/peers", nil); status != 0 && status != http.StatusServiceUnavailable {
				t.Errorf("a client that came back got status %d", status)
			}
		})
	}
	readers.Wait()
	if last := slices.Max(closed); last < 400*time.Millisecond {
		t.Errorf("600 clients were closed within %v, and the pace is 1,000 a second", last)
	}
	posting.Send("{}")
	posting.ExpectBody(http.StatusAccepted)
	posting.ExpectEnd()
	expectExit(t, p, code)
}

func TestAStreamThatOpensDuringADrainIsEndedToo(t *testing.T) {
	p := gt.Spawn(t, t.TempDir(), "--protocols", "peers,events", "--loops", "1", "--drain-timeout", "1h")
	socket, opening := p.Dial("/peers"), gt.NewWire(t, p.Raw().TCPConn)
	opening.Send("GET /events?topic=t HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n")
	opening.ExpectStatus(http.StatusContinue)
	code := terminate(p)
	socket.ExpectClose(1001)
	opening.Send("x")
	opening.ExpectBody(http.StatusOK)
	expectExit(t, p, code)
}
