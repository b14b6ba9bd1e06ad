package faults

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// spawnImpatient runs a gateway for which a client that takes nothing for two seconds is stalled.
func spawnImpatient(t *testing.T, flags ...string) *gt.Process {
	t.Helper()
	return spawn(t, append(flags, "--websocket-ping-interval=500ms", "--websocket-pong-timeout=1500ms")...)
}

// throttled reads about 100 kB a second until a time, and then freely.
type throttled struct {
	io.Reader
	until time.Time
}

func (r throttled) Read(p []byte) (int, error) {
	if time.Now().Before(r.until) {
		time.Sleep(20 * time.Millisecond)
		p = p[:min(len(p), 2000)]
	}
	return r.Reader.Read(p)
}

func throttle(w *gt.Wire, d time.Duration) {
	w.Reader = bufio.NewReader(throttled{w.Reader, time.Now().Add(d)})
}

// slowLink connects with a small receive buffer. Unlike Narrow it keeps large
// segments, so the server's kernel holds megabytes for it.
func slowLink(t *testing.T, g *gt.Target) *gt.Wire {
	t.Helper()
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 16<<10) }), err)
	}}
	conn, err := dialer.Dial("tcp", g.Addr)
	if err != nil {
		t.Fatal(err)
	}
	return gt.NewWire(t, conn)
}

// nextMessage answers pings until a whole message has come.
func nextMessage(t *testing.T, w *gt.Wire) string {
	t.Helper()
	var message strings.Builder
	for {
		switch first, payload := w.Next(); first {
		case gt.Fin | gt.Ping:
			w.Send(gt.Frame(gt.Fin|gt.Pong, payload))
		case gt.Fin | gt.Close:
			t.Fatalf("closed with %q", payload)
		default:
			message.WriteString(payload)
			if first&gt.Fin != 0 {
				return message.String()
			}
		}
	}
}

func TestASlowReaderWhosePingIsQueuedBehindDataStaysIn(t *testing.T) {
	t.Parallel()
	g := spawnImpatient(t)
	value := `"` + strings.Repeat("x", 2_000_000) + `"`
	g.Do("PUT", "/icepeak/large", value)
	w := slowLink(t, g.Target).Open("/icepeak/large")
	throttle(w, 4*time.Second)
	if got := nextMessage(t, w); got != value {
		t.Fatalf("got %d bytes", len(got))
	}
	g.Do("PUT", "/icepeak/large", "1")
	if got := nextMessage(t, w); got != "1" {
		t.Fatalf("got %.80q", got)
	}
}

func TestASlowSenderWhosePongIsBehindItsMessageStaysIn(t *testing.T) {
	t.Parallel()
	w := spawnImpatient(t).Wire("/peers")
	message := `{"type":1,"topic":"","data":"` + strings.Repeat("x", 60_000) + `"}`
	for rest := gt.Frame(text, message); rest != ""; rest = rest[min(len(rest), 1000):] {
		w.Send(rest[:min(len(rest), 1000)])
		time.Sleep(60 * time.Millisecond)
	}
	if got := nextMessage(t, w); got != message {
		t.Fatalf("got %.80q", got)
	}
}

func TestASteadySlowDownloadIsNotCut(t *testing.T) {
	t.Parallel()
	g := spawnImpatient(t)
	value := `"` + strings.Repeat("x", 7_000_000) + `"`
	g.Do("PUT", "/icepeak/large", value)
	w := slowLink(t, g.Target)
	w.Send("GET /icepeak/large HTTP/1.1\r\nHost: localhost\r\n\r\n")
	throttle(w, 4*time.Second)
	if got := w.ExpectBody(http.StatusOK); got != value {
		t.Fatalf("got %d bytes", len(got))
	}
}

// A Unix socket takes more after each 36 kB or so that is read, but is writable only after 150 kB.
func TestASteadySlowDownloadThroughAUnixSocketIsNotCut(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "s")
	g := spawnImpatient(t, "--listen=unix:"+path)
	value := `"` + strings.Repeat("x", 2_000_000) + `"`
	g.Do("PUT", "/icepeak/large", value)
	conn, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	w := gt.NewWire(t, conn)
	w.Send("GET /icepeak/large HTTP/1.1\r\nHost: localhost\r\n\r\n")
	_, body := w.ExpectStatus(http.StatusOK)
	if n, err := readInGulps(body, 4, 40_000, 700*time.Millisecond); err != nil {
		t.Fatalf("after %d bytes: %v", n, err)
	}
	if _, err := io.Copy(io.Discard, body); err != nil {
		t.Fatal(err)
	}
}

// readInGulps pauses before each of its reads.
func readInGulps(r io.Reader, count, size int, pause time.Duration) (total int, err error) {
	for ; count > 0 && err == nil; count-- {
		time.Sleep(pause)
		var n int
		n, err = io.ReadFull(r, make([]byte, size))
		total += n
	}
	return total, err
}

func TestASlowStreamHasAsLongAsASlowWebSocket(t *testing.T) {
	t.Parallel()
	const count, size = 20, 50_000
	p := spawn(t, "--websocket-ping-interval=4s", "--websocket-pong-timeout=100ms")
	w := p.Narrow()
	w.Send(get("/events?topic=t"))
	_, body := w.ExpectStatus(http.StatusOK)
	for range count {
		p.Admin("POST", "/api/publish", `{"topic":"t","data":"`+strings.Repeat("x", size)+`"}`)
	}
	read, err := readInGulps(body, 4, size, 1500*time.Millisecond)
	if err == nil {
		_, err = io.CopyN(io.Discard, body, int64(count*size-read))
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestAnEvictedReaderThatIsStillReadingGetsTheReason(t *testing.T) {
	t.Parallel()
	g := spawn(t, "--protocols=signal", "--max-pending-bytes=128KiB")
	slow, publisher := slowLink(t, g.Target).Subscribe("t"), g.Wire("/signal")
	for n := 0; g.Metric(closes("pending_bytes")) == 0; n++ {
		publisher.Send(strings.Repeat(numbered("t", n, 20_000), 5) + gt.Frame(text, `{"type":"ping"}`))
		publisher.Next()
	}
	for g.Metric("signalbox_backlog_bytes") > 0 { // until all the rest is in the kernel
		slow.Next()
	}
	for start := time.Now(); time.Since(start) < 7*time.Second; time.Sleep(500 * time.Millisecond) {
		slow.Next()
		slow.Send(gt.Frame(gt.Fin|gt.Pong, "")) // a closed socket would answer with a reset
	}
	_, reason := slow.UntilClose(1008)
	contains(t, reason, "--max-pending-bytes")
}

// vanish drops every packet for w, as a network that has gone does.
func vanish(t *testing.T, w *gt.Wire) {
	t.Helper()
	raw, err := w.Conn.(*net.TCPConn).SyscallConn()
	if err == nil {
		dropAll := &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
		_ = raw.Control(func(fd uintptr) {
			err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, dropAll)
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestAStreamWhoseNetworkVanishesGoesAsAWebSocketDoes(t *testing.T) {
	t.Parallel()
	g := spawnImpatient(t)
	alive, lost, socket := g.Stream("/events?topic=t"), connect(t, g.Target), connect(t, g.Target).Subscribe("t")
	lost.Send(get("/events?topic=t"))
	lost.ExpectStatus(http.StatusOK)
	vanish(t, lost)
	vanish(t, socket)
	g.AwaitMetric("signalbox_subscriptions", 1) // TCP itself would take a quarter of an hour
	g.Admin("POST", "/api/publish", `{"topic":"t","data":"still here"}`)
	contains(t, alive.Next().Data, "still here")
}

// limitUnsent does to g's listener, and so to its clients, what the sysctl tcp_notsent_lowat does to all.
func limitUnsent(t *testing.T, g *gt.Node, bytes int) {
	t.Helper()
	files, _ := os.ReadDir("/proc/self/fd")
	for _, file := range files {
		fd, _ := strconv.Atoi(file.Name())
		name, _ := unix.Getsockname(fd)
		if addr, ok := name.(*unix.SockaddrInet4); ok && g.Addr == fmt.Sprint("127.0.0.1:", addr.Port) {
			if err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes); err != nil {
				t.Fatal(err)
			}
			return
		}
	}
	t.Fatal("the listener was not found")
}

func TestOneLargeBatchEvictsNoFastReaderWhenTheKernelHoldsLittle(t *testing.T) {
	const readers, count, size = 4, 160, 50_000
	g := gt.Start(t, func(c *gateway.Config) { c.Protocols = []string{"signal"} })
	limitUnsent(t, g, 128<<10)
	batch := make([]string, count)
	for n := range batch {
		batch[n] = fmt.Sprintf(`{"topic":"t","data":"%d %s"}`, n, strings.Repeat("x", size))
	}
	var reading sync.WaitGroup
	defer reading.Wait()
	for range readers {
		w := connect(t, g.Target).Subscribe("t")
		reading.Go(func() {
			for n := range count {
				if _, message, err := w.TryNext(); err != nil || !hasNumber(message, n) {
					t.Errorf("message %d is %.80q, %v", n, message, err)
					return
				}
			}
		})
	}
	if r := g.Admin("POST", "/api/publish", "["+strings.Join(batch, ",")+"]"); r.Status/100 != 2 {
		t.Errorf("got %d %s", r.Status, r.Body)
	}
}
