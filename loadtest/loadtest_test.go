package loadtest_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net/http/httptest"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"go.uber.org/goleak"

	"github.com/signalbox-gateway/signalbox/loadtest"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// small returns a short run of one room of four, whose warm-up is one window of messages.
func small(urls ...string) loadtest.Config {
	return loadtest.Config{
		Workload: "rooms", URLs: urls, Connections: 4, Rate: 400, Duration: 100 * time.Millisecond, Warmup: 1, Loops: 2,
	}
}

func run(t *testing.T, c loadtest.Config) (*loadtest.Report, *result.Result) {
	t.Helper()
	report, err := loadtest.Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	return report, only(t, report)
}

func asJSON(t *testing.T, report *loadtest.Report) *bytes.Buffer {
	t.Helper()
	var data bytes.Buffer
	if err := report.WriteJSON(&data); err != nil {
		t.Fatal(err)
	}
	return &data
}

func only(t *testing.T, report *loadtest.Report) *result.Result {
	t.Helper()
	var file struct{ Results []*result.Result }
	if err := json.Unmarshal(asJSON(t, report).Bytes(), &file); err != nil || len(file.Results) != 1 {
		t.Fatalf("got %d results, %v", len(file.Results), err)
	}
	return file.Results[0]
}

func wantError(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want an error with %q", err, text)
		}
	}
}

func TestAFaithfulServerPassesWithTheCountItKeptItself(t *testing.T) {
	for name, change := range map[string]func(*loadtest.Config){
		"fixed rate":            func(*loadtest.Config) {},
		"one room on two loops": func(c *loadtest.Config) { c.Workload, c.Rate, c.Connections = "burst", 0, 12 },
		"many rooms":            func(c *loadtest.Config) { c.Rate, c.Connections = 0, 20 },
		"many topics":           func(c *loadtest.Config) { c.Rate, c.Topics = 0, 1500 },
		"large messages":        func(c *loadtest.Config) { c.Rate, c.InFlight, c.PayloadBytes = 0, 4, 60_000 },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := &signalServer{}
			c := small(server.listen(t))
			c.PIDs = []int{os.Getpid()}
			change(&c)
			report, r := run(t, c)
			if err := report.Err(); err != nil {
				t.Fatal(err)
			}
			warmup := r.Subscriptions / int64(max(c.Topics, 1)) * int64(r.InFlight)
			if r.Delivered == 0 || r.Delivered+warmup != int64(server.delivered()) || r.Delivered != r.Sent*int64(r.RoomSize) {
				t.Errorf("sent %d, delivered %d; the server counted %d", r.Sent, r.Delivered, server.delivered())
			}
			if r.Latency.Count() != r.Delivered || r.Figures.CPUPerOperation <= 0 {
				t.Errorf("%d latencies for %d deliveries, at %v ns each", r.Latency.Count(), r.Delivered, r.Figures.CPUPerOperation)
			}
		})
	}
}

func TestEachKindOfFaultIsCountedAndFailsTheRun(t *testing.T) {
	// The faults strike the tenth delivery; the fourteenth is the next one to the same subscriber.
	var held []byte
	for name, test := range map[string]struct {
		tenth      func(to *websocket.Conn, message []byte)
		fourteenth func(to *websocket.Conn)
		want       result.Faults
		says       string
	}{
		"loss": {tenth: func(*websocket.Conn, []byte) {}, want: result.Faults{Lost: 1}, says: "1 lost"},
		"repeat": {
			tenth: func(to *websocket.Conn, m []byte) { send(to, m); send(to, m) },
			want:  result.Faults{Repeated: 1}, says: "1 repeated",
		},
		"order": {
			tenth:      func(_ *websocket.Conn, m []byte) { held = m },
			fourteenth: func(to *websocket.Conn) { send(to, held) },
			want:       result.Faults{Reordered: 1}, says: "1 out of order",
		},
		"damage": {
			tenth: func(to *websocket.Conn, m []byte) { send(to, bytes.Replace(m, []byte(`x"`), []byte(`y"`), 1)) },
			want:  result.Faults{Lost: 1, Stray: 1}, says: "1 damaged",
		},
		"another room's message": {
			tenth: func(to *websocket.Conn, m []byte) {
				send(to, m)
				other := bytes.Clone(m)
				other[bytes.IndexByte(other, '~')+6]++ // the low digit of the room
				send(to, other)
			},
			want: result.Faults{Stray: 1}, says: "misdelivered",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
				if n == 10 {
					test.tenth(to, message)
					return
				}
				send(to, message)
				if n == 14 && test.fourteenth != nil {
					test.fourteenth(to)
				}
			}}
			c := small(server.listen(t))
			c.Timeout = time.Second
			report, r := run(t, c)
			if r.Faults != test.want {
				t.Errorf("got %+v, want %+v", r.Faults, test.want)
			}
			wantError(t, report.Err(), test.says)
		})
	}
}

func TestALossThatStallsAClosedLoopIsReported(t *testing.T) {
	t.Parallel()
	server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
		if n != 1 {
			send(to, message)
		}
	}}
	c := small(server.listen(t))
	c.Rate, c.Timeout = 0, time.Second
	report, r := run(t, c)
	if r.Sent != 1 || r.Delivered != 3 {
		t.Errorf("sent %d and delivered %d, want 1 and 3", r.Sent, r.Delivered)
	}
	wantError(t, report.Err(), "1 lost")
}

func TestTheServersOwnWordsExplainARefusalOrAClose(t *testing.T) {
	for says, act := range map[string]func(*websocket.Conn){
		`refused: "at most 10 messages a second"`: func(to *websocket.Conn) {
			send(to, []byte(`{"type":"error","error":"at most 10 messages a second"}`))
		},
		`code 1008 "too slow"`: func(to *websocket.Conn) { _ = to.Close(websocket.StatusPolicyViolation, "too slow") },
	} {
		t.Run(says, func(t *testing.T) {
			t.Parallel()
			server := &signalServer{deliver: func(_ int, to *websocket.Conn, _ []byte) { act(to) }}
			report, _ := run(t, small(server.listen(t)))
			wantError(t, report.Err(), says)
		})
	}
}

// A generator that waited for the server would send less, and see one slow message in place of many.
func TestAStalledServerShowsInTheLatencyOfEveryMessageThatWasDue(t *testing.T) {
	t.Parallel()
	const stall = 400 * time.Millisecond
	server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
		if n == 5 {
			time.Sleep(stall)
		}
		send(to, message)
	}}
	_, r := run(t, small(server.listen(t)))
	if p50 := time.Duration(r.Figures.P50) * time.Microsecond; r.Sent != 40 || p50 < stall-100*time.Millisecond {
		t.Errorf("sent %d with a median of %s; want 40, all held up by the stall", r.Sent, p50)
	}
}

func TestPingsAreAnsweredAndFragmentsJoined(t *testing.T) {
	t.Parallel()
	var pongs atomic.Int32
	server := &signalServer{deliver: func(n int, to *websocket.Conn, message []byte) {
		go func() {
			if to.Ping(t.Context()) == nil {
				pongs.Add(1)
			}
		}()
		if w, err := to.Writer(t.Context(), websocket.MessageText); err == nil {
			_, _ = w.Write(message[:n%len(message)])
			_, _ = w.Write(message[n%len(message):])
			_ = w.Close()
		}
	}}
	report, _ := run(t, small(server.listen(t)))
	if err := report.Err(); err != nil || pongs.Load() == 0 {
		t.Errorf("%d pongs, %v", pongs.Load(), err)
	}
}

func TestTLSCarriesTrafficAndChecksTheCertificate(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		t.Run(tls.VersionName(version), func(t *testing.T) {
			t.Parallel()
			server := httptest.NewUnstartedServer(&signalServer{})
			server.TLS, server.Config.ErrorLog = &tls.Config{MaxVersion: version}, log.New(io.Discard, "", 0)
			server.StartTLS()
			defer server.Close()
			c := small(strings.Replace(server.URL, "https", "wss", 1))
			_, err := loadtest.Run(t.Context(), c)
			wantError(t, err, "certificate")

			c.TLS, c.PayloadBytes = &tls.Config{RootCAs: x509.NewCertPool()}, 40_000
			c.TLS.RootCAs.AddCert(server.Certificate())
			if report, r := run(t, c); report.Err() != nil || r.Delivered != 160 {
				t.Errorf("delivered %d, %v", r.Delivered, report.Err())
			}
		})
	}
}

func TestTheTokenIsSentAndKeptOutOfTheReport(t *testing.T) {
	t.Parallel()
	c := small((&signalServer{token: "secret"}).listen(t) + "/signal?access_token=secret")
	_, err := loadtest.Run(t.Context(), c)
	wantError(t, err, "401", "a token is needed")

	c.Token = "secret\n"
	if report, _ := run(t, c); report.Err() != nil || strings.Contains(asJSON(t, report).String(), "secret") {
		t.Errorf("%v: %s", report.Err(), asJSON(t, report))
	}
}

func TestConnectionsSpreadEvenlyOverSourcesAndTargets(t *testing.T) {
	t.Parallel()
	server := &signalServer{}
	c := small(server.listen(t), server.listen(t))
	c.Workload, c.Connections, c.Rate = "connect", 24, 0
	c.Sources = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	if runtime.GOOS == "linux" { // where all of 127/8 is local
		c.Sources = append(c.Sources, netip.MustParseAddr("127.0.0.2"))
	}
	if _, r := run(t, c); r.Latency.Count() != 24 {
		t.Errorf("timed %d connections, want 24", r.Latency.Count())
	}
	server.mu.Lock()
	defer server.mu.Unlock()
	for route, n := range server.routes {
		if n != 12/len(c.Sources) {
			t.Errorf("%v has %d connections", route, n)
		}
	}
}

func TestSetUpErrorsNameTheirCause(t *testing.T) {
	t.Parallel()
	url := (&signalServer{}).listen(t)
	for says, change := range map[string]func(*loadtest.Config){
		"choose from burst":                 func(c *loadtest.Config) { c.Workload = "brust" },
		"choose from signal":                func(c *loadtest.Config) { c.Protocol = "mqtt" },
		"is not a URL":                      func(c *loadtest.Config) { c.URLs = []string{"localhost:8080"} },
		"do not fill rooms of 4: take 4":    func(c *loadtest.Config) { c.Connections = 7 },
		"connections must be from 1":        func(c *loadtest.Config) { c.Connections = -4 },
		"payload size must be from 33":      func(c *loadtest.Config) { c.PayloadBytes = 5 },
		"senders must be from 1 to 4":       func(c *loadtest.Config) { c.Senders = 5 },
		"rate must be":                      func(c *loadtest.Config) { c.Rate = -1 },
		"needs 16000000 connections, but":   func(c *loadtest.Config) { c.Connections = 16_000_000 },
		"is not running":                    func(c *loadtest.Config) { c.PIDs = []int{1 << 30} },
		"one is IPv4":                       func(c *loadtest.Config) { c.Sources = []netip.Addr{netip.IPv6Loopback()} },
		"does it speak the packet protocol": func(c *loadtest.Config) { c.Protocol, c.Timeout = "packet", 50*time.Millisecond },
	} {
		c := small(url)
		change(&c)
		_, err := loadtest.Run(t.Context(), c)
		wantError(t, err, says)
	}
}

func TestCancellingEndsARun(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := small((&signalServer{}).listen(t))
	c.Workload, c.Rate, c.Warmup = "burst", 0, 20*time.Second
	var status string
	c.Progress = func(s string) {
		status = s
		if strings.Contains(s, "deliveries/s") {
			cancel()
		}
	}
	if _, err := loadtest.Run(ctx, c); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after %q", err, status)
	}
}

func TestMergedReportsAddUpAndCountASharedServerOnce(t *testing.T) {
	t.Parallel()
	c := small((&signalServer{}).listen(t))
	c.PIDs = []int{os.Getpid()}
	first, a := run(t, c)
	second, b := run(t, c)
	var merged loadtest.Report
	merge := func(report *loadtest.Report) error {
		read, err := loadtest.ReadReport(asJSON(t, report))
		return cmp.Or(err, merged.Merge(read))
	}
	if err := errors.Join(merge(first), merge(second)); err != nil {
		t.Fatal(err)
	}
	r := only(t, &merged)
	if r.Delivered != 320 || r.Latency.Count() != 320 || r.Connections != 8 || r.Figures.Max != max(a.Figures.Max, b.Figures.Max) {
		t.Errorf("merged into %+v", r)
	}
	if len(r.Servers) != 1 || r.Servers[0].CPU != max(a.Servers[0].CPU, b.Servers[0].CPU) {
		t.Errorf("servers: %+v", r.Servers)
	}
	if len(r.Notes) != 1 || !strings.Contains(r.Notes[0], "same time") {
		t.Errorf("runs that followed each other have the notes %q", r.Notes)
	}
	wantError(t, merge(first), "given twice")
	c.PayloadBytes = 64
	other, _ := run(t, c)
	wantError(t, merge(other), "different workloads")
}
