// Package store keeps what must outlive a process in NATS JetStream: the Icepeak document, Seed queues, polling
// subscribers' records and the node counter. The same code runs on an embedded server and on an external cluster.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// formatVersion is the layout of stored data that this binary reads and writes.
const formatVersion = 1

// metaKind is the stream of the node counter and the restore flag.
const metaKind = "meta"

// Defaults for the zero values of [Options].
const (
	DefaultPrefix   = "signalbox"
	DefaultMaxBytes = 8 << 30
)

// Fsync says when the embedded server syncs to disk. An external server follows its own sync_interval.
type Fsync string

const (
	// FsyncAlways syncs before a write is acknowledged. It is the default.
	FsyncAlways Fsync = "always"
	// FsyncInterval syncs once a second: acknowledged writes survive a killed process, but not a power cut.
	FsyncInterval Fsync = "interval"
)

// Options configure [Open]. Only one of Conn and DataDir is needed.
type Options struct {
	// Conn is a connection to an external NATS, which the caller owns. Nil embeds a server with no listening port.
	Conn *nats.Conn
	// DataDir is where the embedded server keeps its files.
	DataDir string
	Fsync   Fsync
	// Prefix starts every stream name and subject, so that deployments can share one NATS.
	Prefix string
	// MaxBytes bounds the queues and, separately, the subscribers' records, so neither can crowd out the other.
	MaxBytes int64
	Logger   *slog.Logger
}

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

func (o Options) withDefaults() (Options, error) {
	o.Fsync = cmp.Or(o.Fsync, FsyncAlways)
	o.Prefix = cmp.Or(o.Prefix, DefaultPrefix)
	o.MaxBytes = cmp.Or(o.MaxBytes, DefaultMaxBytes)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	switch {
	case o.Conn == nil && o.DataDir == "":
		return o, errors.New("the store needs a data directory or a NATS connection")
	case o.Fsync != FsyncAlways && o.Fsync != FsyncInterval:
		return o, fmt.Errorf("fsync %q is neither %q nor %q", o.Fsync, FsyncAlways, FsyncInterval)
	case !validPrefix.MatchString(o.Prefix):
		return o, fmt.Errorf("prefix %q must be 1 to 64 letters, digits, '-' or '_'", o.Prefix)
	case o.MaxBytes < 0:
		return o, fmt.Errorf("the limit on stored bytes is negative: %d", o.MaxBytes)
	}
	return o, nil
}

// Store is one node's handle on the stored data. Its methods are safe for concurrent use; those that take a context
// block, and must not run on an event loop.
type Store struct {
	opts     Options
	log      *slog.Logger
	nc       *nats.Conn
	js       jetstream.JetStream
	embedded *embedded // nil with an external NATS
	meta     *stream

	mu      sync.Mutex
	closers []func()
}

// Open starts or joins the store. It waits, within ctx, for a cluster that has no leader yet.
func Open(ctx context.Context, opts Options) (*Store, error) {
	s, err := connect(ctx, opts)
	if err != nil {
		return nil, err
	}
	checksum, err := s.restoring(ctx)
	if checksum != "" {
		err = ErrHalfRestored
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// connect is Open for a store in any state.
func connect(ctx context.Context, opts Options) (*Store, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	s := &Store{opts: opts, log: opts.Logger, nc: opts.Conn}
	if opts.Conn == nil {
		if s.embedded, err = startEmbedded(opts); err != nil {
			return nil, err
		}
		s.nc = s.embedded.conn
		s.onClose(s.embedded.stop)
	}
	if err := s.openMeta(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Store) openMeta(ctx context.Context) (err error) {
	if s.js, err = jetstream.New(s.nc); err != nil {
		return err
	}
	// The meta stream comes first: a newer format is refused before anything else is created.
	s.meta, err = s.openStream(ctx, metaKind, jetstream.StreamConfig{MaxMsgsPerSubject: 1})
	return err
}

// Close finishes the writes in flight and releases the data directory. It leaves [Options.Conn] open.
func (s *Store) Close() {
	s.mu.Lock()
	closers := s.closers
	s.closers = nil
	s.mu.Unlock()
	for _, closer := range slices.Backward(closers) {
		closer()
	}
}

// onClose has Close call closer, before everything that was registered earlier.
func (s *Store) onClose(closer func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closers = append(s.closers, closer)
}

// maxPayload is the most data that one message may carry, with room left for headers.
func (s *Store) maxPayload() int {
	const headerRoom = 4 << 10
	return int(s.nc.MaxPayload()) - headerRoom
}

// checkFormat refuses data that this binary did not, and could not, write.
func checkFormat(where, version string) error {
	switch n, err := strconv.Atoi(version); {
	case err != nil || n < 1:
		return fmt.Errorf("%w: %s has no valid format version (found %.20q)", ErrDamaged, where, version)
	case n > formatVersion:
		return fmt.Errorf("%w: %s has format version %d, and this binary reads up to %d",
			ErrNewerFormat, where, n, formatVersion)
	}
	return nil
}
