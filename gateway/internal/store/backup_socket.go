package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"
)

const (
	// socketName is the Unix socket in the data directory through which a backup reaches a running embedded server.
	socketName = "backup.sock"
	// maxSocketClients bounds the backups that run at once.
	maxSocketClients = 4
)

// socketPath names the socket. An address holds about 100 bytes, so it goes through the open directory where /proc has that.
func socketPath(dir *os.File) string {
	viaDescriptor := fmt.Sprintf("/proc/self/fd/%d", dir.Fd())
	if _, err := os.Stat(viaDescriptor); err == nil {
		return filepath.Join(viaDescriptor, socketName)
	}
	return filepath.Join(dir.Name(), socketName)
}

// ServeBackups lets other processes of this user reach the embedded server, until the store closes.
func (s *Store) ServeBackups() error {
	if s.Shared() {
		return nil
	}
	path := socketPath(s.embedded.dir.File)
	_ = os.Remove(path) // left by a process that was killed; the directory's lock shows that it is unused
	listener, err := net.Listen("unix", path)
	if err != nil {
		return err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return errors.Join(err, listener.Close())
	}
	s.Go(func(ctx context.Context) {
		var bridges errgroup.Group
		bridges.SetLimit(maxSocketClients)
		for {
			switch client, err := listener.Accept(); {
			case errors.Is(err, net.ErrClosed):
				_ = bridges.Wait() // their clients have seen the connection close
				return
			case err != nil: // out of descriptors
				time.Sleep(redialPause)
			case !bridges.TryGo(func() error { return s.embedded.bridge(ctx, client) }):
				_ = client.Close()
			}
		}
	})
	s.OnClose(func() { _ = listener.Close() }) // which also removes the socket
	return nil
}

// bridge joins client to the server until either side ends, or ctx does.
func (e *embedded) bridge(ctx context.Context, client net.Conn) error {
	defer client.Close()
	server, err := e.server.InProcessConn()
	if err != nil {
		return err
	}
	ctx, end := context.WithCancel(ctx)
	pass := func(to, from net.Conn) {
		defer end()
		_, _ = io.Copy(to, from) // the client sees the connection close
	}
	go pass(client, server)
	go pass(server, client)
	<-ctx.Done()
	return server.Close()
}

// dialRunning sets Conn to a connection with the embedded server of the gateway that has locked the data directory.
func (s *Store) dialRunning(locked error) (err error) {
	s.Conn, err = nats.Connect("", nats.InProcessServer(runningServer(s.DataDir)), nats.Name("signalbox backup"), nats.Timeout(RetryTimeout),
		nats.MaxReconnects(-1), nats.ReconnectWait(redialPause), nats.ReconnectBufSize(-1))
	if err != nil {
		return fmt.Errorf("%w, which does not serve backups: %w", locked, err)
	}
	s.OnClose(s.Conn.Close)
	return nil
}

// runningServer is a nats.InProcessConnProvider that dials the backup socket in the named data directory.
type runningServer string

func (r runningServer) InProcessConn() (net.Conn, error) {
	dir, err := os.Open(string(r))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return net.Dial("unix", socketPath(dir))
}
