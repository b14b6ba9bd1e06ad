package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// dataDir is the embedded server's directory, locked for as long as it is open.
type dataDir struct {
	path string
	lock *os.File

	mu    sync.Mutex
	marks []*Mark
}

func openDataDir(path string) (*dataDir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("create the data directory: %w", err)
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("open the data directory: %w", err)
	}
	d := &dataDir{path: path, lock: lock}
	// The kernel drops the lock with the process, so a kill leaves nothing to clean up.
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		err = fmt.Errorf("%w: %s", ErrLocked, path)
	case err != nil:
		err = fmt.Errorf("lock %s: %w", path, err)
	default:
		err = d.claimFormat()
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

// claimFormat checks the directory's format version before the server touches any file, or writes it on first use.
func (d *dataDir) claimFormat() error {
	name := filepath.Join(d.path, "format")
	version, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return d.create(name, []byte(strconv.Itoa(FormatVersion)+"\n"))
	}
	if err != nil {
		return err
	}
	return CheckFormat(name, strings.TrimSpace(string(version)))
}

// create writes a file that appears whole or not at all.
func (d *dataDir) create(name string, content []byte) error {
	f, err := os.OpenFile(name+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), name); err != nil {
		return err
	}
	return d.lock.Sync()
}

func (d *dataDir) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, m := range d.marks {
		_ = m.file.Close() // a mark may lag
	}
	// A child that is being started holds a copy of the descriptor, and would keep the lock for a moment.
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
	_ = d.lock.Close() // opened for reading only
}
