package socket

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

func listenUnix(path string) (*Listener, error) {
	switch most := len(unix.RawSockaddrUnix{}.Path) - 1; {
	case path == "":
		return nil, errors.New("the path is empty")
	case len(path) > most:
		return nil, fmt.Errorf("the path of a Unix socket can have at most %d bytes", most)
	case path[0] == '@': // abstract, so there is no file
		return listen("unix", path)
	}
	defer lockDirectory(filepath.Dir(path))()
	if err := removeStale(path); err != nil {
		return nil, err
	}
	l, err := listen("unix", path)
	if err == nil {
		l.file, _ = os.Lstat(path) // without it, Close leaves the file
	}
	return l, err
}

// removeStale removes a socket that a killed process has left behind.
func removeStale(path string) error {
	switch file, err := os.Lstat(path); {
	case err != nil:
		return nil // bind reports any error that matters
	case file.Mode().Type() != fs.ModeSocket:
		return errors.New("the file exists and is not a socket")
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = conn.Close()
	}
	return nil
}

// lockDirectory keeps two gateways that start together from taking each other's
// new socket for a stale one. If the lock cannot be had, it goes on without.
func lockDirectory(path string) (unlock func()) {
	dir, err := os.Open(path)
	if err != nil {
		return func() {}
	}
	for range 200 {
		if !WouldBlock(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB)) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return func() { _ = dir.Close() }
}
