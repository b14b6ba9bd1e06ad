// Package store is the connection to NATS JetStream, which keeps what must outlive a process. The same code runs on
// an embedded server and on an external cluster.
//
// Package log builds streams on that connection, and backup and monitor cover the store as a whole. Each other package
// below this one is one stored thing.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// The values of [Options.Fsync], which says when the embedded server syncs to disk. An external one follows its own sync_interval.
const (
	// FsyncAlways syncs before a write is acknowledged.
	FsyncAlways = "always"
	// FsyncInterval syncs once a second: acknowledged writes survive a killed process, but not a power cut.
	FsyncInterval = "interval"
)

// Options configure [Open]. Only one of URL, Conn and DataDir is needed.
type Options struct {
	// URL names the servers of an external NATS, separated by commas. Secure has the credentials and TLS for them.
	URL    string
	Secure []nats.Option
	// Conn is a connection that the caller owns, in place of URL.
	Conn *nats.Conn
	// Domain is the JetStream domain that holds the streams, if it is not that of the server connected to.
	Domain string
	// DataDir is where the embedded server, which has no listening port, keeps its files.
	DataDir string
	Fsync   string
	// Prefix starts every stream name and subject, so that deployments can share one NATS.
	Prefix string
	// MaxBytes bounds the queues and, separately, the subscribers' records, so neither can crowd out the other.
	MaxBytes int64
	// ReadOnly is for a backup: the store changes no stream that exists, keeps no headroom, and starts in no new directory.
	ReadOnly bool
	// AcceptLoss opens an embedded store although it has lost acknowledged writes. Loss is reported to Observer.
	AcceptLoss bool
	Logger     *slog.Logger
	Observer   Observer
}

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// complete fills in the zero values, and checks the rest.
func (o *Options) complete() error {
	o.Fsync = cmp.Or(o.Fsync, config.Default.Fsync)
	o.Prefix = cmp.Or(o.Prefix, config.Default.NATS.Prefix)
	o.MaxBytes = cmp.Or(o.MaxBytes, int64(config.Default.Limits.StoreBytes))
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Observer == nil {
		o.Observer = noObserver{}
	}
	switch {
	case o.URL == "" && o.Conn == nil && o.DataDir == "":
		return errors.New("the store needs a data directory or a NATS connection")
	case o.Fsync != FsyncAlways && o.Fsync != FsyncInterval:
		return fmt.Errorf("fsync %q is neither %q nor %q", o.Fsync, FsyncAlways, FsyncInterval)
	case o.MaxBytes < 0:
		return fmt.Errorf("the limit on stored bytes is negative: %d", o.MaxBytes)
	}
	return CheckNames(o.Prefix, o.Domain)
}

// CheckNames refuses a prefix or a JetStream domain that cannot stand in a subject. Either may be empty.
func CheckNames(prefix, domain string) error {
	switch {
	case prefix != "" && !validPrefix.MatchString(prefix):
		return fmt.Errorf("--nats-prefix %q must be 1 to 64 letters, digits, '-' or '_'", prefix)
	case strings.ContainsFunc(domain, func(r rune) bool { return r <= ' ' || strings.ContainsRune(".*>", r) }):
		return fmt.Errorf("--nats-domain %q must be one word, with no '.', '*' or '>'", domain)
	}
	return nil
}

// MetaKind is the kind of the stream that every store has.
const MetaKind = "meta"

// StreamName returns the name of a deployment's stream of the given kind.
func StreamName(prefix, kind string) string { return prefix + "_" + kind }

// API returns the subject of a call on JetStream, such as "STREAM.INFO.name".
func (o Options) API(call string) string {
	if o.Domain == "" {
		return jetstream.DefaultAPIPrefix + call
	}
	return "$JS." + o.Domain + ".API." + call
}

// Store is one node's handle on the stored data. Its methods are safe for concurrent use; those that take a context
// block, and must not run on an event loop.
type Store struct {
	Options // with their defaults filled in
	*Keeper // of the store's own connection

	// Headroom and Admit are set before the first write, and may be nil. The embedded store has its headroom on its disk.
	Headroom Headroom
	// Admit decides on every write, in addition to NATS. It refuses one with ErrFull.
	Admit func(ctx context.Context, size int) error
	// SnapshotBytes is how much of the headroom the next snapshots of all logs may take.
	SnapshotBytes atomic.Int64
	// Compact, if set, frees room for a write. It reports whether a compaction has been considered since the call began.
	Compact atomic.Pointer[func(context.Context) bool]

	embedded *embedded // nil with an external NATS
	failure  atomic.Pointer[error]
	full     atomic.Bool
	activity activity

	mu       sync.Mutex
	closers  []func()
	dialled  []*Keeper
	problems map[string]error
	streams  map[string]Measure
}

// Open starts the embedded server, or connects to an external one. It creates no stream: open package
// meta's first, which refuses a newer format.
func Open(opts Options) (*Store, error) {
	if err := opts.complete(); err != nil {
		return nil, err
	}
	s := &Store{Options: opts, problems: map[string]error{}, streams: map[string]Measure{}}
	err := s.openConnection()
	if err == nil {
		err = checkVersion(s.NATS().ConnectedServerVersion())
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Store) openConnection() (err error) {
	if s.URL != "" {
		s.Keeper, err = s.Dial(Role{Name: "store"})
		return err
	}
	if s.Conn == nil {
		if err := s.openEmbedded(); err != nil {
			return err
		}
	}
	s.Keeper = s.newKeeper(Role{Name: "store"})
	s.OnClose(s.cancel)
	s.adopt(s.Conn)
	return nil
}

// Go runs each of works until Close, which ends their one context and waits for them.
func (s *Store) Go(works ...func(context.Context)) {
	ctx, cancel := context.WithCancel(s.ctx)
	var running sync.WaitGroup
	for _, work := range works {
		running.Go(func() { work(ctx) })
	}
	s.OnClose(func() {
		cancel()
		running.Wait()
	})
}

// Shared reports whether the store is an external NATS, which other nodes may write to.
func (s *Store) Shared() bool { return s.embedded == nil }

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

// OnClose has Close call closer, before everything that was registered earlier.
func (s *Store) OnClose(closer func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closers = append(s.closers, closer)
}

// MaxPayload is the most data that one message may carry, with room left for headers.
func (s *Store) MaxPayload() int {
	const headerRoom = 4 << 10
	limit := int(s.NATS().MaxPayload())
	return limit - min(headerRoom, limit/2)
}
