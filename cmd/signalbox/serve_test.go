package main

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
)

var announcedURLs = regexp.MustCompile(`\w+://\S+`)

func TestEveryAnnouncedURLAnswers(t *testing.T) {
	message, stop := started(t, serveOnLoopback(t, "--listen", "icepeak=127.0.0.1:0,peers=127.0.0.1:0", "--metrics", "127.0.0.1:0"))
	defer stop()
	urls := announcedURLs.FindAllString(message, -1)
	if len(urls) != 14 {
		t.Errorf("want 9 public URLs, 2 of one protocol, 2 for operators and 1 for metrics:\n%s", message)
	}
	for _, url := range urls {
		if strings.HasPrefix(url, "ws") {
			conn, _, err := websocket.Dial(t.Context(), url, nil) //nolint:bodyclose // Dial closes it
			if err != nil {
				t.Errorf("%s: %v", url, err)
				continue
			}
			_ = conn.CloseNow()
			continue
		}
		response, err := http.Get(strings.Replace(url, "/signal", "/signal?subscriber_id=a", 1))
		if err != nil {
			t.Fatal(err)
		}
		_ = response.Body.Close()
		if response.StatusCode != http.StatusOK {
			t.Errorf("%s: %s", url, response.Status)
		}
	}
}

func TestTheAnnouncementSuitsTheListeners(t *testing.T) {
	got := announcement(gateway.Config{Protocols: []string{"signal", "icepeak"}, NoPlayground: true}, []gateway.Listener{
		{Addr: ":443", TLS: true},
		{Protocol: "metrics", Addr: "0.0.0.0:9000"},
		{Protocol: "icepeak", Addr: "[::]:3000", TLS: true},
		{Protocol: "admin", Addr: "192.0.2.1:8081"},
	})
	const want = `Listening on :443 (public)
  signalling  wss://127.0.0.1:443/signal
  Icepeak     https://127.0.0.1:443/icepeak
Listening on [::]:3000 (icepeak)
  Icepeak     https://[::1]:3000/
Listening on 192.0.2.1:8081 (admin)
  dashboard   http://192.0.2.1:8081/
  metrics     http://192.0.2.1:8081/metrics
Listening on 0.0.0.0:9000 (metrics)
  metrics     http://127.0.0.1:9000/metrics
Signalbox is ready.
`
	if got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestWithoutADurableProtocolNothingIsWritten(t *testing.T) {
	for protocols, want := range map[string]int{"signal,peers,events": 0, "signal,seed": 1} {
		cmd := serveOnLoopback(t, "--protocols", protocols)
		_, stop := started(t, cmd)
		stop()
		if files, err := os.ReadDir(cmd.Dir); err != nil || len(files) != want {
			t.Errorf("%s left %v (%v)", protocols, files, err)
		}
	}
}

func TestAFailureToStartIsOneLine(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	file := configFile(t, "\nfsync = 'never'")
	for _, c := range []struct {
		flag, value string
		code        int
		want        string
	}{
		{"--listen", taken.Addr().String(), exitFailure, taken.Addr().String() + ": bind: address already in use"},
		{"--data-dir", file + "/data", exitFailure, "not a directory"},
		{"--config", file, exitUsage, `not "never" (set by ` + file + ":2: fsync)"},
		{"--loops", "many", exitUsage, "--loops: must be"},
	} {
		code, stdout, stderr := outcome(t, serveOnLoopback(t, c.flag, c.value))
		if code != c.code || stdout != "" || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, c.want) {
			t.Errorf("%s: exit status %d, output %q, errors %q", c.flag, code, stdout, stderr)
		}
	}
}

func TestIcepeaksIdleFlagsGiveNoticesInJSON(t *testing.T) {
	_, stop := started(t, serveOnLoopback(t, "--log-format", "json", "--protocols", "signal", "--queue-capacity", "256", "--sync-interval", "5s",
		"--journaling", "--sync-log", "--file", "--sentry-dsn", "x", "--disable-sentry-logging"))
	noticed := 0
	for line := range strings.Lines(stop()) {
		var record struct{ Flag string }
		if err := json.Unmarshal([]byte(line), &record); err != nil {
			t.Errorf("%v: %s", err, line)
		}
		if record.Flag != "" {
			noticed++
		}
	}
	if noticed != 7 {
		t.Errorf("%d of 7 flags got a notice", noticed)
	}
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	const secret = "hunter2"
	withSecrets := func(flags ...string) *exec.Cmd {
		cmd := serveOnLoopback(t, append(flags, "--log-level=debug", "--sentry-dsn", secret)...)
		cmd.Env = append(cmd.Env, "JWT_SECRET="+secret)
		return cmd
	}
	message, stop := started(t, withSecrets("--protocols=signal"))
	said := message + stop()
	wantText(t, said, "msg=started")

	// This server refuses every client, in words that both NATS and Redis use.
	server, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	go func() {
		for conn, err := server.Accept(); err == nil; conn, err = server.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.WriteString(conn, strings.Repeat("-ERR refused\r\n", 10))
				_, _ = io.Copy(io.Discard, conn)
			}()
		}
	}()
	for _, flags := range [][]string{
		{"--help", "--jwt-secret", secret},
		{"--jwt-secrt=" + secret},
		{"--webhook-secret", "whsec_old", "whsec_" + secret},
		{"--nats-url", "nats://u:" + secret + "@" + server.Addr().String()},
		{"--nats-url", "nats://u:" + secret + "%@" + server.Addr().String()},
		{"--redis-url", "redis://u:" + secret + "@" + server.Addr().String()},
		{"--redis-url", "redis://u:" + secret + "%@" + server.Addr().String()},
		{"--config", configFile(t, "jwt-secret = "+secret)},
		{"--config", configFile(t, "jwt-secret = \""+secret)},
		{"--config", configFile(t, "jwt-secret = ['"+secret+"']")},
	} {
		_, stdout, stderr := outcome(t, withSecrets(flags...))
		said += stdout + stderr
	}
	if strings.Contains(said, secret) {
		t.Error(said)
	}
}

func TestAGatewayOutlivesTheReaderOfItsLogs(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	_ = r.Close()
	cmd := serveOnLoopback(t, "--protocols=signal", "--journaling") // logs a notice
	cmd.Stderr = w
	_, stop := started(t, cmd)
	stop() // checks the exit status
}

func TestLoggingNeverWaitsAndCountsWhatItDrops(t *testing.T) {
	r, w := io.Pipe()
	log, flush := (&logFlags{Format: "json"}).open(w)
	const sent = 3000
	log.Debug("below the level")
	filler := strings.Repeat("x", 3*logQueueBytes/sent)
	for range sent {
		log.Info(filler) // nobody reads yet
	}
	defer flush()
	defer time.AfterFunc(time.Minute, func() { _ = w.Close() }).Stop() // only ends a test that has failed

	var written, dropped int
	for lines := json.NewDecoder(r); written+dropped < sent; {
		var record struct {
			Msg   string
			Lines int
		}
		if err := lines.Decode(&record); err != nil {
			t.Fatalf("after %d lines written and %d dropped: %v", written, dropped, err)
		}
		dropped += record.Lines
		if record.Msg == filler {
			written++
		} else if record.Lines == 0 {
			t.Errorf("got %q", record.Msg)
		}
	}
	if written == 0 || dropped == 0 || written+dropped != sent {
		t.Errorf("of %d lines, %d were written and %d counted as dropped", sent, written, dropped)
	}
}

func TestTheLogTellsOfTheStartAndTheStop(t *testing.T) {
	cmd := serveOnLoopback(t, "--flush", "write", "--enable-jwt-auth", "--jwt-secret", strings.Repeat("s", 32))
	_, stop := started(t, cmd)
	want := `(?s)msg=started version=\S+ listen="127.0.0.1:\d+,admin=127.0.0.1:\d+" tls=false store=embedded:./signalbox-data ` +
		`send_path=write .* authorisation=secret\n.*msg=draining.*msg=stopped uptime=\w+\n$`
	if logs := stop(); !regexp.MustCompile(want).MatchString(logs) {
		t.Error(logs)
	}
}
