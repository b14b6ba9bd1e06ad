package store

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// socketName is the Unix socket in the data directory through which a backup reaches a running embedded server.
	socketName = "backup.sock"
	// maxSocketClients bounds the backups that run at once.
	maxSocketClients = 4
)

// socketPath names the socket. An address holds about 100 bytes, so on Linux it goes through the open directory.
func socketPath(dir *os.File) string {
	if viaDescriptor := fmt.Sprintf("/proc/self/fd/%d", dir.Fd()); runtime.GOOS == "linux" {
		if _, err := os.Stat(viaDescriptor); err == nil {
			return filepath.Join(viaDescriptor, socketName)
		}
	}
	return filepath.Join(dir.Name(), socketName)
}

// ServeBackups lets other processes of this user reach the embedded server, until the store closes.
func (s *Store) ServeBackups() error {
	if s.Shared() {
		return nil
	}
	path := socketPath(s.embedded.dir.lock)
	_ = os.Remove(path) // left by a process that was killed; the directory's lock shows that it is unused
	listener, err := net.Listen("unix", path)
	if err != nil {
		return err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return errors.Join(err, listener.Close())
	}
	var bridges sync.WaitGroup
	closing, slots := make(chan struct{}), make(chan struct{}, maxSocketClients)
	bridges.Go(func() {
		for {
			client, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // out of descriptors
				time.Sleep(redialPause)
				continue
			}
			select {
			case slots <- struct{}{}:
				bridges.Go(func() { s.embedded.bridge(client, closing); <-slots })
			default:
				_ = client.Close()
			}
		}
	})
	s.OnClose(func() {
		_ = listener.Close() // also removes the socket
		close(closing)
		bridges.Wait()
	})
	return nil
}

// bridge joins client to the server until either side ends, or closing does.
func (e *embedded) bridge(client net.Conn, closing <-chan struct{}) {
	defer client.Close()
	server, err := e.server.InProcessConn()
	if err != nil {
		return
	}
	defer server.Close()
	ended := make(chan struct{}, 2)
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // the client sees the connection close
		ended <- struct{}{}
	}
	go pass(client, server)
	go pass(server, client)
	select {
	case <-ended:
	case <-closing:
	}
}

// DialRunning connects to the embedded server of the gateway that runs on a data directory.
func DialRunning(dataDir string) (*nats.Conn, error) {
	return nats.Connect("", nats.InProcessServer(runningServer(dataDir)), nats.Name("signalbox backup"), nats.Timeout(RetryTimeout),
		nats.MaxReconnects(-1), nats.ReconnectWait(redialPause), nats.ReconnectBufSize(-1))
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
