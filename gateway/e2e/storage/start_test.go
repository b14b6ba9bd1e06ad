package storage

import (
	"context"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const password = "hunter2"

// starting is a gateway's process that need not become ready.
type starting struct {
	t             *testing.T
	cmd           *exec.Cmd
	public, admin string
	output        string // a file
	exited        chan struct{}
}

func beginStart(t *testing.T, flags ...string) *starting {
	addrs, dir := natstest.FreeAddrs(t, 2), t.TempDir()
	s := &starting{t: t, public: addrs[0], admin: addrs[1], output: filepath.Join(dir, "output"), exited: make(chan struct{})}
	output, err := os.Create(s.output)
	must(t, err)
	defer output.Close()
	s.cmd = exec.CommandContext(t.Context(), gt.Binary(t), append([]string{"serve", "--listen", s.public, "--admin", s.admin}, flags...)...)
	s.cmd.Dir, s.cmd.Stdout, s.cmd.Stderr = dir, output, output
	must(t, s.cmd.Start())
	go func() {
		defer close(s.exited)
		_ = s.cmd.Wait() // status reads the result
	}()
	t.Cleanup(func() { <-s.exited })
	return s
}

func (s *starting) said() string {
	text, _ := os.ReadFile(s.output) // beginStart has made it
	return string(text)
}

func (s *starting) hasExited() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

func (s *starting) await(text string) {
	s.t.Helper()
	gt.Eventually(s.t, "the gateway says "+text, func() bool { return s.hasExited() || strings.Contains(s.said(), text) })
	contains(s.t, s.said(), text)
}

func (s *starting) status() int {
	s.t.Helper()
	gt.Eventually(s.t, "the gateway exits", s.hasExited)
	if strings.Contains(s.said(), password) {
		s.t.Errorf("the password is in %s", s.said())
	}
	return s.cmd.ProcessState.ExitCode()
}

func (s *starting) stop() {
	s.t.Helper()
	must(s.t, s.cmd.Process.Signal(syscall.SIGTERM))
	if status := s.status(); status != 0 || strings.Contains(s.said(), "--drain-timeout has passed") {
		s.t.Errorf("exit status %d: %s", status, s.said())
	}
}

// expectWaiting checks what probes and clients get from a node that waits for a service.
func (s *starting) expectWaiting(service string) {
	s.t.Helper()
	s.await("waiting for " + service)
	for _, addr := range []string{s.public, s.admin} {
		expect(s.t, gt.Do(s.t, http.MethodGet, "http://"+addr+"/healthz", ""), http.StatusOK)
		expect(s.t, gt.Do(s.t, http.MethodGet, "http://"+addr+"/readyz", ""), http.StatusServiceUnavailable, "waits for "+service)
	}
	expect(s.t, gt.Do(s.t, http.MethodPut, "http://"+s.public+"/icepeak/a", "1"), http.StatusServiceUnavailable)
	expect(s.t, gt.Do(s.t, http.MethodGet, "http://"+s.public+"/events?topic=a", "", "Accept", "text/event-stream"), http.StatusOK, "retry:")
	socket := gt.DialRaw(s.t, s.public)
	socket.Send(gt.Handshake("/signal"))
	expect(s.t, socket.Response(), http.StatusServiceUnavailable)
}

func (s *starting) expectServing() {
	s.t.Helper()
	s.await("Signalbox is ready.")
	expect(s.t, gt.Do(s.t, http.MethodGet, "http://"+s.admin+"/readyz", ""), http.StatusOK)
	expect(s.t, gt.Do(s.t, http.MethodPut, "http://"+s.public+"/icepeak/a", "1"), http.StatusAccepted)
}

func startRedis(t *testing.T, addr string) (cli func(command ...string) string) {
	host, port, _ := net.SplitHostPort(addr)
	server := exec.CommandContext(t.Context(), gt.Tool(t, "redis-server"), "--bind", host, "--port", port, "--save", "", "--dir", t.TempDir(), "--requirepass", password)
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	cli = func(command ...string) string {
		out, _ := exec.Command("redis-cli", append([]string{"-h", host, "-p", port, "-a", password}, command...)...).Output() // empty until Redis listens
		return strings.TrimSpace(string(out))
	}
	gt.Eventually(t, "Redis answers", func() bool { return cli("PING") == "PONG" })
	return cli
}

func TestAGatewayWaitsForNATSAndRedisAtItsStart(t *testing.T) {
	t.Parallel()
	nats, redis := startNATS(t, current, "", "authorization { token: "+password+" }"), natstest.FreeAddrs(t, 1)[0]
	nats.kill()
	g := beginStart(t, "--nats-url", "nats://"+password+"@"+nats.addr, "--redis-url", "redis://:"+password+"@"+redis)
	g.expectWaiting("NATS")
	nats.start()
	g.await("waiting for Redis")
	gt.Eventually(t, "the probe names Redis", func() bool {
		return strings.Contains(gt.Do(t, http.MethodGet, "http://"+g.admin+"/readyz", "").Body, "Redis")
	})
	g.expectWaiting("Redis")
	cli := startRedis(t, redis)
	g.expectServing()

	events := gt.OpenStream(t, "http://"+g.public+"/events?topic=room")
	gt.Eventually(t, "the gateway has subscribed", func() bool { return cli("PUBLISH", "room", "hello") == "1" })
	events.Expect(`{"topic":"room","data":"hello"}`)
	g.stop()
}

func TestAGatewayWaitsUntilJetStreamHasALeader(t *testing.T) {
	t.Parallel()
	cluster := natstest.Cluster(t)
	beginStart(t, "--nats-url", cluster.URL()).expectServing()
	for i := range 3 {
		cluster.Kill(i)
	}
	cluster.Restart(0)
	g := beginStart(t, "--nats-url", cluster.URL())
	g.expectWaiting("NATS")
	cluster.Restart(1)
	cluster.Restart(2)
	g.expectServing()
}

func TestASignalEndsTheWaitAtTheStart(t *testing.T) {
	t.Parallel()
	for flag, scheme := range map[string]string{"--nats-url": "nats://", "--redis-url": "redis://"} {
		closed := beginStart(t, flag, scheme+"u:"+password+"@"+natstest.FreeAddrs(t, 1)[0])
		closed.await("waiting for")
		closed.stop()

		// This server says nothing. A stop that waited for the client's timeout would pass --drain-timeout.
		server, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		t.Cleanup(func() { _ = server.Close() })
		silent := beginStart(t, flag, scheme+server.Addr().String(), "--drain-timeout", "1500ms")
		conn, err := server.Accept()
		must(t, err)
		silent.stop()
		_ = conn.Close()
	}
}

func TestAGatewayDoesNotWaitForWhatWaitingCannotCure(t *testing.T) {
	t.Parallel()
	guarded := startNATS(t, current, "", `authorization { users: [{user: u, password: p, permissions: {publish: "other"}}] }`)
	noAccount := startNATS(t, current, "", `accounts { A { users: [{user: u, password: p}] } }`)
	plain := &server{t: t, dir: t.TempDir(), addr: natstest.FreeAddrs(t, 1)[0], version: current}
	must(t, os.WriteFile(filepath.Join(plain.dir, "conf"), []byte(`listen: "`+plain.addr+`"`), 0o600))
	plain.start()
	t.Cleanup(plain.kill)
	redis := natstest.FreeAddrs(t, 1)[0]
	startRedis(t, redis)

	for _, c := range []struct{ flag, url, cause string }{
		{"--nats-url", "nats://u:" + password + "@" + guarded.addr, "Authorization Violation"},
		{"--nats-url", "nats://u:p@" + guarded.addr, "Permissions Violation"},
		{"--nats-url", "tls://" + plain.addr, "secure connection"},
		{"--nats-url", "nats://u:p@" + noAccount.addr, "not enabled"},
		{"--nats-url", plain.url(), "JetStream"},
		{"--redis-url", "redis://:mistaken@" + redis, "WRONGPASS"},
		{"--redis-url", "redis://" + redis, "NOAUTH"},
		{"--redis-url", "redis://127.0.0.1:99999", "invalid port"},
	} {
		g := beginStart(t, c.flag, c.url)
		if status := g.status(); status != 1 || !strings.Contains(g.said(), c.cause) {
			t.Errorf("%s: exit status %d: %s", c.url, status, g.said())
		}
	}
}

func TestABackupAndARestoreDoNotWaitForNATS(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	defer cancel()
	data, file := t.TempDir(), filepath.Join(t.TempDir(), "backup")
	gt.Spawn(t, data).Terminate()
	must(t, exec.Command(gt.Binary(t), "backup", "--data-dir", data, file).Run())
	for command, path := range map[string]string{"backup": file + "2", "restore": file} {
		out, _ := exec.CommandContext(ctx, gt.Binary(t), command, "--nats-url", natstest.FreeAddrs(t, 1)[0], path).CombinedOutput() // it fails
		contains(t, string(out), "cannot connect to --nats-url")
	}
}

func TestANodeThatAsksForARestartFailsHealthz(t *testing.T) {
	t.Parallel()
	nats := startNATS(t, current, "", "")
	flags := []string{"--nats-url", nats.url(), "--protocols", "signal"}
	old := gt.Spawn(t, t.TempDir(), flags...)
	nats.kill()
	awaitReadiness(t, old.Target, http.StatusServiceUnavailable, "")
	expect(t, old.Admin(http.MethodGet, "/healthz", ""), http.StatusOK)

	must(t, os.RemoveAll(nats.storeDir()))
	nats.start()
	awaitReadiness(t, old.Target, http.StatusServiceUnavailable, "no longer has stream")
	expect(t, old.Admin(http.MethodGet, "/healthz", ""), http.StatusServiceUnavailable, "restart this node")

	fresh := gt.Spawn(t, t.TempDir(), flags...)
	awaitReadiness(t, old.Target, http.StatusServiceUnavailable, "has been replaced")
	expect(t, old.Admin(http.MethodGet, "/healthz", ""), http.StatusServiceUnavailable, "restart this node")
	expect(t, old.Do(http.MethodGet, "/healthz", ""), http.StatusServiceUnavailable, "restart this node")
	expect(t, fresh.Admin(http.MethodGet, "/healthz", ""), http.StatusOK)
}
