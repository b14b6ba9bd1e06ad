package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// embedded is a NATS server inside this process, reached through a pipe.
type embedded struct {
	dir    dataDir
	disk   *disk
	server *server.Server
}

// openEmbedded sets Conn to a connection with the server of the data directory. That is a new one, unless a backup
// finds a gateway running there.
func (s *Store) openEmbedded() error {
	s.Domain = ""
	if s.ReadOnly && !HasStream(s.DataDir, StreamName(s.Prefix, MetaKind)) { // or a mistyped name would yield an empty backup
		return fmt.Errorf("%w: %s holds no store with the prefix %q", ErrNotFound, s.DataDir, s.Prefix)
	}
	dir, err := openDataDir(s.DataDir)
	if s.ReadOnly && errors.Is(err, ErrLocked) {
		return s.dialRunning(err)
	}
	if err != nil {
		return err
	}
	s.OnClose(dir.close)
	if err := dir.finishDescriptions(); err != nil {
		return err
	}
	s.embedded = &embedded{dir: dir, disk: openDisk(s.DataDir)}
	s.Headroom = s.embedded.disk
	if err := s.startServer(s.embedded); err != nil {
		return fmt.Errorf("start the store in %s: %w", s.DataDir, err)
	}
	return nil
}

func (s *Store) startServer(e *embedded) (err error) {
	config := &server.Options{
		ServerName: "signalbox", DontListen: true, NoSigs: true,
		JetStream: true, DisableJetStreamBanner: true, StoreDir: s.DataDir,
		// The store applies its own limits. JetStream's default follows the disk's free space at start-up.
		JetStreamMaxStore: math.MaxInt64 / 2,
		SyncAlways:        s.Fsync == FsyncAlways,
		// Few subjects are used twice in a row, so the cache would only hold on to memory.
		NoSublistCache: true,
		// The server must not drop its only client as slow or silent after the whole process has been paused.
		WriteDeadline: time.Hour, MaxPingsOut: math.MaxInt32,
	}
	// With every write synced, the interval only says how soon deleted messages leave the disk.
	config.SyncInterval = 5 * time.Second
	if s.Fsync == FsyncInterval {
		config.SyncInterval = time.Second
	}
	e.server, err = server.NewServer(config)
	if err != nil {
		return err
	}
	e.disk.liveBytes = func() int64 {
		if info, err := e.server.Jsz(nil); err == nil {
			return int64(info.Store)
		}
		return math.MaxInt64
	}
	log := &serverLog{log: s.Logger}
	e.server.SetLogger(log, false, false)
	e.server.Start()
	s.OnClose(e.stop)
	if fatal := log.fatal.Load(); fatal != nil {
		return errors.New(*fatal)
	}
	if !e.server.ReadyForConnections(RetryTimeout) {
		return ErrUnavailable
	}
	s.Conn, err = nats.Connect("", nats.InProcessServer(e.server), nats.Timeout(RetryTimeout),
		nats.MaxReconnects(-1), nats.ReconnectWait(10*time.Millisecond),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Warnf("%v", err) }))
	s.OnClose(s.Conn.Close) // fine on nil
	return err
}

var errStoppedWriting = fmt.Errorf("a write to the store's disk has failed, and JetStream takes no more: make room or repair the disk, and %w", ErrRestart)

// stoppedWriting reports whether a stream of the embedded server has had an error from the disk, which it keeps for as
// long as the server runs. The only other fault that a stream can have is that it could not be opened.
func (s *Store) stoppedWriting() bool {
	faults := s.embedded.server.Healthz(&server.HealthzOptions{Details: true}).Errors
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(faults, func(fault server.HealthzError) bool {
		kind, ours := strings.CutPrefix(fault.Stream, StreamName(s.Prefix, ""))
		return fault.Type == server.HealthzErrorStream && ours && s.streams[kind] != nil
	})
}

func (e *embedded) stop() {
	_ = e.disk.Use(0) // without room for its index, JetStream reads everything at the next start
	e.server.Shutdown()
	e.server.WaitForShutdown()
}

// serverLog passes the server's warnings to the gateway's log, and its chatter only at debug level.
type serverLog struct {
	log   *slog.Logger
	fatal atomic.Pointer[string]
}

func (l *serverLog) print(level slog.Level, format string, args ...any) {
	if ctx := context.Background(); l.log.Enabled(ctx, level) {
		l.log.Log(ctx, level, "embedded NATS", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
	}
}

func (l *serverLog) Tracef(string, ...any)              {}
func (l *serverLog) Debugf(string, ...any)              {}
func (l *serverLog) Noticef(format string, args ...any) { l.print(slog.LevelDebug, format, args...) }
func (l *serverLog) Warnf(format string, args ...any)   { l.print(slog.LevelWarn, format, args...) }
func (l *serverLog) Errorf(format string, args ...any)  { l.print(slog.LevelError, format, args...) }
func (l *serverLog) Fatalf(format string, args ...any) {
	l.fatal.Store(new(fmt.Sprintf(format, args...)))
}
