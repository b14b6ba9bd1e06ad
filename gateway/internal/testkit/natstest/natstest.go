// Package natstest runs real nats-server processes on loopback for tests.
package natstest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/repo"
)

const startTimeout = time.Minute

// NATS is one server or a cluster, with JetStream on and default limits. A cluster runs the manual's nats.conf.
// The test's end stops it.
// Kill and Restart belong to the test's own goroutine.
type NATS struct {
	t       testing.TB
	binary  string
	servers []*process
}

type process struct {
	dir, addr string
	args, env []string
	cmd       *exec.Cmd // nil while down

	routes map[int]*relay.Relay // by which it dials the other servers, if Relayed
}

// Single starts one server.
func Single(t testing.TB) *NATS { return Current.Single(t, "") }

// Cluster starts three servers, and returns once they have a JetStream leader that knows them all.
func Cluster(t testing.TB) *NATS { return Current.Cluster(t, "") }

// Single starts one server of this version, with config added to its configuration.
func (v *Version) Single(t testing.TB, config string) *NATS { return v.start(t, 1, false, config) }

// Cluster starts three servers of this version, likewise.
func (v *Version) Cluster(t testing.TB, config string) *NATS { return v.start(t, 3, false, config) }

func (v *Version) start(t testing.TB, size int, relayed bool, config string) *NATS {
	t.Helper()
	n := &NATS{t: t, binary: v.Binary(t)}
	addrs := FreeAddrs(t, 2*size+1) // each server's for clients, then for routes; nothing listens on the last
	for i := range size {
		n.servers = append(n.servers, &process{dir: t.TempDir(), addr: addrs[2*i], routes: map[int]*relay.Relay{}})
	}
	t.Cleanup(func() {
		for i := range n.servers {
			n.Kill(i)
		}
	})
	for i, p := range n.servers {
		var routes []string
		for j := range size {
			if !relayed {
				routes = append(routes, strconv.Quote("nats://route:secret@"+addrs[2*j+1]))
			} else if j != i {
				p.routes[j] = relay.New(t, addrs[2*j+1])
				routes = append(routes, strconv.Quote("nats://route:secret@"+p.routes[j].Addr))
			}
		}
		p.args = []string{"--config", n.writeConfig(p, config)}
		if relayed {
			p.args = append(p.args, "--cluster_advertise", addrs[2*size], "--no_advertise")
		}
		p.env = []string{
			fmt.Sprint("NAME=n", i), "LISTEN=" + strconv.Quote(p.addr), "STORE_DIR=" + strconv.Quote(p.dir),
			"ROUTE_LISTEN=" + strconv.Quote(addrs[2*i+1]), "ROUTES=[" + strings.Join(routes, ", ") + "]",
			"SIGNALBOX_PASSWORD=secret", "ROUTE_PASSWORD=secret",
		}
		n.launch(p)
	}
	// A new cluster's first election needs every vote, and the second comes seconds later: so none waited for another.
	for i := range n.servers {
		n.awaitClients(i)
	}
	n.awaitJetStream()
	return n
}

// writeConfig copies the manual's nats.conf for a server, with more at its end. It takes away the clients' password, which
// the tests' clients lack; the test of the cluster guide runs the file whole.
func (n *NATS) writeConfig(p *process, more string) (path string) {
	if len(n.servers) == 1 { // a later block replaces an earlier one
		more = "cluster {}\njetstream { store_dir: $STORE_DIR }\n" + more
	}
	text, err := os.ReadFile(repo.Path("docs/deploy/nats.conf"))
	path = filepath.Join(p.dir, "nats.conf")
	if err == nil {
		err = os.WriteFile(path, append(text, "authorization {}\n"+more+"\n"...), 0o600)
	}
	if err != nil {
		n.t.Fatal(err)
	}
	return path
}

// FreeAddrs picks ports ahead of time, since routes name each other and a restarted server must keep its address.
// On Linux a socket that is bound and not listening keeps each port from being handed out while its server is down.
func FreeAddrs(t testing.TB, count int) []string {
	var addrs []string
	for range count {
		syscall.ForkLock.RLock()
		fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
		syscall.CloseOnExec(fd)
		syscall.ForkLock.RUnlock()
		if err != nil {
			t.Fatal(err)
		}
		if release := func() { _ = syscall.Close(fd) }; runtime.GOOS == "linux" {
			t.Cleanup(release)
		} else {
			defer release()
		}
		bindErr := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}})
		bound, err := syscall.Getsockname(fd)
		if err := errors.Join(bindErr, err, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)); err != nil {
			t.Fatal(err)
		}
		addrs = append(addrs, fmt.Sprint("127.0.0.1:", bound.(*syscall.SockaddrInet4).Port))
	}
	return addrs
}

// URL lists every server, separated by commas.
func (n *NATS) URL() string {
	var urls []string
	for i := range n.servers {
		urls = append(urls, n.ServerURL(i))
	}
	return strings.Join(urls, ",")
}

// ServerURL is the address of server i.
func (n *NATS) ServerURL(i int) string { return "nats://" + n.servers[i].addr }

// Connect returns a connection to any server. It reconnects for ever, and closes with the test.
func (n *NATS) Connect(options ...nats.Option) *nats.Conn {
	n.t.Helper()
	options = append(options, nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond), nats.Timeout(10*time.Second))
	nc, err := nats.Connect(n.URL(), options...)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(nc.Close)
	return nc
}

// Kill ends server i with SIGKILL, if it is running.
func (n *NATS) Kill(i int) {
	if p := n.servers[i]; p.cmd != nil {
		_ = p.cmd.Process.Kill() // fails only if it has already exited
		_ = p.cmd.Wait()         // reports the signal
		p.cmd = nil
	}
}

// Restart starts server i again with its address and files, and returns once it accepts clients.
func (n *NATS) Restart(i int) {
	n.t.Helper()
	n.Kill(i)
	n.launch(n.servers[i])
	n.awaitClients(i)
}

func (n *NATS) launch(p *process) {
	n.t.Helper()
	cmd := exec.Command(n.binary, append([]string{"--log", filepath.Join(p.dir, "log")}, p.args...)...)
	cmd.Env = p.env
	if err := cmd.Start(); err != nil {
		n.t.Fatal(err)
	}
	p.cmd = cmd
}

func (n *NATS) awaitClients(i int) {
	n.t.Helper()
	n.await("server "+n.servers[i].addr, func(context.Context) error {
		nc, err := nats.Connect(n.ServerURL(i))
		if err == nil {
			nc.Close()
		}
		return err
	})
}

// Leader returns the index of the server that leads the named stream, such as "signalbox_queues".
func (n *NATS) Leader(stream string) (index int) {
	n.t.Helper()
	nc := n.Connect()
	defer nc.Close()
	n.await("a leader of "+stream, func(ctx context.Context) error {
		reply, err := nc.RequestWithContext(ctx, jetstream.DefaultAPIPrefix+"STREAM.INFO."+stream, nil)
		if err != nil {
			return err
		}
		var info struct{ Cluster struct{ Leader string } }
		if err := json.Unmarshal(reply.Data, &info); err != nil {
			return err
		}
		_, err = fmt.Sscanf(info.Cluster.Leader, "n%d", &index)
		return err
	})
	return index
}

// AwaitReplicaReads waits until every server takes direct reads of a stream. A follower begins a few seconds late.
func (n *NATS) AwaitReplicaReads(stream string) {
	n.t.Helper()
	nc := n.Connect()
	defer nc.Close()
	traces, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		n.t.Fatal(err)
	}
	probe := nats.NewMsg(jetstream.DefaultAPIPrefix + "DIRECT.GET." + stream)
	probe.Header = nats.Header{"Nats-Trace-Dest": {traces.Subject}, "Nats-Trace-Only": {"true"}}
	reading := map[string]bool{}
	n.await("direct reads on every server", func(ctx context.Context) error {
		if err := nc.PublishMsg(probe); err != nil {
			return err
		}
		msg, err := traces.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		var trace struct {
			Server struct{ Name string }
			Hops   int
		}
		if json.Unmarshal(msg.Data, &trace) == nil && trace.Hops == 0 { // this server passed it to no other
			reading[trace.Server.Name] = true
		}
		if len(reading) < len(n.servers) {
			return fmt.Errorf("only %v take them", reading)
		}
		return nil
	})
}

// awaitJetStream waits until a stream can be placed on every server.
func (n *NATS) awaitJetStream() {
	n.t.Helper()
	nc := n.Connect()
	defer nc.Close()
	js, err := jetstream.New(nc)
	if err != nil {
		n.t.Fatal(err)
	}
	probe := jetstream.StreamConfig{Name: "natstest", Storage: jetstream.MemoryStorage, Replicas: len(n.servers)}
	n.await("JetStream", func(ctx context.Context) error {
		_, err := js.CreateStream(ctx, probe)
		return err
	})
}

func (n *NATS) await(what string, try func(context.Context) error) {
	n.t.Helper()
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
		err := try(ctx)
		cancel()
		if err == nil {
			return
		}
		if time.Since(start) > startTimeout {
			for _, p := range n.servers {
				log, _ := os.ReadFile(filepath.Join(p.dir, "log")) // absent if it never started
				n.t.Logf("%s:\n%s", p.addr, log)
			}
			n.t.Fatalf("waiting for %s: %v", what, err)
		}
	}
}
