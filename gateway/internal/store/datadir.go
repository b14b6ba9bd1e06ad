package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

var formatText = fmt.Appendln(nil, FormatVersion)

// dataDir is the embedded server's directory, locked for as long as it is open.
type dataDir struct{ *os.File }

func openDataDir(path string) (d dataDir, err error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return d, fmt.Errorf("create the data directory: %w", err)
	}
	d.File, err = os.Open(path)
	if err != nil {
		return d, fmt.Errorf("open the data directory: %w", err)
	}
	// The kernel drops the lock with the process, so a kill leaves nothing to clean up.
	err = unix.Flock(int(d.Fd()), unix.LOCK_EX|unix.LOCK_NB)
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
	}
	return d, err
}

func (d dataDir) formatFile() string { return filepath.Join(d.Name(), "format") }

// claimFormat checks the directory's format version before the server touches any file, or writes it on first use.
func (d dataDir) claimFormat() error {
	version, err := d.readOrCreate(d.formatFile(), formatText)
	if err != nil {
		return err
	}
	return CheckFormat(d.formatFile(), strings.TrimSpace(string(version)))
}

// RaiseFormat gives the data directory, if there is one, this binary's format version.
func (s *Store) RaiseFormat() error {
	if s.Shared() {
		return nil
	}
	d := s.embedded.dir
	if version, err := os.ReadFile(d.formatFile()); err != nil || bytes.Equal(version, formatText) {
		return err
	}
	return d.write(d.formatFile(), formatText)
}

// readOrCreate returns a file's content. A file that does not exist gets the initial one.
func (d dataDir) readOrCreate(name string, initial []byte) ([]byte, error) {
	if content, err := os.ReadFile(name); !errors.Is(err, fs.ErrNotExist) {
		return content, err
	}
	return initial, d.write(name, initial)
}

// write gives a file its content, whole or not at all.
func (d dataDir) write(name string, content []byte) error {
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
	return d.Sync()
}

func (d dataDir) close() {
	// A child that is being started holds a copy of the descriptor, and would keep the lock for a moment.
	_ = unix.Flock(int(d.Fd()), unix.LOCK_UN)
	_ = d.Close() // opened for reading only
}
