package natstest

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// Relayed is Cluster with every route through a relay. The servers advertise a dead address, so neither they nor
// their clients find a way round the relays. config is added to each server's configuration.
func Relayed(t testing.TB, config string) *NATS { return Current.Relayed(t, config) }

// Relayed starts such a cluster of this version.
func (v *Version) Relayed(t testing.TB, config string) *NATS { return v.start(t, 3, true, config) }

// Addr is the HOST:PORT of server i for clients.
func (n *NATS) Addr(i int) string { return n.servers[i].addr }

// Route returns the relays between two servers of a Relayed cluster.
func (n *NATS) Route(i, j int) relay.Group {
	return relay.Group{n.servers[i].routes[j], n.servers[j].routes[i]}
}

// Routes returns the relays between server i and the other servers.
func (n *NATS) Routes(i int) (all relay.Group) {
	for j := range n.servers {
		if j != i {
			all = append(all, n.Route(i, j)...)
		}
	}
	return all
}

// Pause freezes server i with SIGSTOP.
func (n *NATS) Pause(i int) { n.signal(i, syscall.SIGSTOP) }

// Resume ends Pause.
func (n *NATS) Resume(i int) { n.signal(i, syscall.SIGCONT) }

// BeginLameDuck has server i tell its clients that it is about to stop.
func (n *NATS) BeginLameDuck(i int) { n.signal(i, syscall.SIGUSR2) }

// LameDuck has server i send its clients away, and returns when it has exited. Restart starts it again.
func (n *NATS) LameDuck(i int) {
	n.t.Helper()
	n.BeginLameDuck(i)
	p := n.servers[i]
	if err := p.cmd.Wait(); err != nil {
		n.t.Errorf("server %d did not stop cleanly: %v", i, err)
	}
	p.cmd = nil
}

func (n *NATS) signal(i int, signal os.Signal) {
	n.t.Helper()
	if err := n.servers[i].cmd.Process.Signal(signal); err != nil {
		n.t.Fatal(err)
	}
}

// Reload replaces the added configuration of server i, and has it read that.
func (n *NATS) Reload(i int, config string) {
	n.t.Helper()
	n.writeConfig(n.servers[i], config)
	n.signal(i, syscall.SIGHUP)
}

// Load restarts a single server with the streams of a gateway's data directory.
func (n *NATS) Load(dataDir string) {
	n.t.Helper()
	n.Kill(0)
	const streams = "jetstream/$G/streams"
	if err := os.CopyFS(filepath.Join(n.servers[0].dir, streams), os.DirFS(filepath.Join(dataDir, streams))); err != nil {
		n.t.Fatal(err)
	}
	n.Restart(0)
}

// Checkpoint restarts server i, and returns a function that restarts it again without what it has stored since.
func (n *NATS) Checkpoint(i int) (rollBack func()) {
	saved, dir := n.t.TempDir(), n.servers[i].dir
	restartWith := func(to, from string) {
		n.t.Helper()
		n.Kill(i)
		err := os.RemoveAll(to)
		if err == nil {
			err = os.CopyFS(to, os.DirFS(from))
		}
		if err != nil {
			n.t.Fatal(err)
		}
		n.Restart(i)
	}
	restartWith(saved, dir)
	return func() { restartWith(dir, saved) }
}
