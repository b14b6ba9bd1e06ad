// Package watched follows keys and certificates on disk, and keeps the last good ones while their files are unusable.
package watched

import (
	"bytes"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
)

// Interval is the time between two looks at a file.
const Interval = time.Second

// File is a value that is parsed from a file. It is safe for concurrent use.
type File[T any] struct {
	What    string // names the value in the log
	Flags   string // start each error
	Log     *slog.Logger
	Read    func() ([]byte, error)
	Parse   func(content []byte) (T, error)
	Changed func(T)           // is told of each value but the first
	Current atomic.Pointer[T] // nil until the first Load that succeeds

	mu      sync.Mutex // held for a whole load
	content []byte     // what Current came from
	warned  atomic.Value
}

// Load reads the file. It compares contents, which also notices a link that now leads elsewhere, as in a Kubernetes secret.
func (f *File[T]) Load() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	content, err := f.Read()
	if err != nil || f.content != nil && bytes.Equal(content, f.content) {
		return flagtag.Blame(f.Flags, err)
	}
	value, err := f.Parse(content)
	if err != nil {
		return flagtag.Blame(f.Flags, err)
	}
	f.content = content
	if f.Current.Swap(&value) != nil {
		f.Changed(value)
	}
	return nil
}

// Check is Load that logs a problem, once for as long as it lasts.
func (f *File[T]) Check() {
	if err := f.Load(); err == nil {
		f.warned.Store("")
	} else if f.warned.Swap(err.Error()) != err.Error() {
		f.Log.Warn("keeping the old "+f.What, "cause", err)
	}
}
