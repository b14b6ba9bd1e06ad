// Package document stores the Icepeak document.
package document

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const logKind = "document"

// Document is this node's copy of the Icepeak document. Its methods are safe for concurrent use.
//
// The source of truth is an ordered log of changes that all nodes append to. Every node applies the log in order, its
// own changes included, so all pass through the same versions. Snapshots let the log's start be dropped.
//
// Three goroutines do the work: a log.Writer appends (write.go, append.go), a log.Follower applies (replay.go) and a
// log.Compactor takes snapshots (snapshot.go).
type Document struct {
	store     *store.Store
	log       *log.Stream
	snapshots log.Snapshots
	writer    *log.Writer[*queuedWrite]
	follower  *log.Follower
	compactor *log.Compactor
	turns     *log.Hints // see append.go
	node      string     // this node's key in turns
	maxBytes  int

	latest  atomic.Pointer[version]
	pending atomic.Pointer[pendingEntry]

	applying sync.Mutex // held while a version is made
	observer func(path []string, root tree.Value)
}

// version is the document as of one message of the log.
type version struct {
	root     tree.Value // absent if the document was never written
	position uint64
	replaced chan struct{} // closed once there is a later version
}

// load reads the stored document. Nothing keeps it current until start.
func load(ctx context.Context, s *store.Store, snapshots log.Snapshots) (*Document, error) {
	d := &Document{store: s, log: snapshots.Log, snapshots: snapshots, node: rand.Text(), observer: func([]string, tree.Value) {}}
	d.writer, d.compactor = d.newWriter(), d.newCompactor()
	d.latest.Store(&version{replaced: make(chan struct{})})
	d.pending.Store(new(pendingEntry))
	return d, d.replay(ctx)
}

// open opens the streams and loads the document.
func open(ctx context.Context, s *store.Store) (*Document, error) {
	snapshots, err := log.OpenSnapshots(ctx, s, logKind, "snapshots")
	if err != nil {
		return nil, err
	}
	return load(ctx, s, snapshots)
}

// Open loads the document and follows it until the store closes. Writes that would take its encoding past
// maxBytes are refused; 0 means the default. It fails rather than load less than was stored.
func Open(ctx context.Context, s *store.Store, maxBytes int) (*Document, error) {
	d, err := open(ctx, s)
	if err != nil {
		return nil, fmt.Errorf("open the document: %w", err)
	}
	d.maxBytes = cmp.Or(maxBytes, config.Default.Icepeak.MaxDocumentBytes)
	d.turns = log.OpenHints(s, logKind, turnTimeout)
	follow := func(ctx context.Context) { d.follower.Run(ctx, maxPendingAnnouncements, pollInterval) }
	s.Go(follow, d.writer.Run, d.compactor.Run)
	d.compactor.Wake()
	return d, nil
}

// Root returns the newest version that this node has. It never blocks. Call [Document.Sync] first to be sure of
// other nodes' writes.
func (d *Document) Root() tree.Value { return cmp.Or(d.latest.Load().root, tree.EmptyObject) }

// Shared reports whether other nodes can write to the document, so that [Document.Sync] has something to do.
func (d *Document) Shared() bool { return d.store.Shared() }

// Observe calls observer with the current root, then after each change with its path and the root it left, in order
// and before the change is acknowledged. An empty path means that anything may have changed. Writes wait while
// observer runs.
func (d *Document) Observe(observer func(path []string, root tree.Value)) {
	d.applying.Lock()
	defer d.applying.Unlock()
	d.observer = observer
	observer(nil, d.Root())
}

// Sync returns once Root has every write that any node acknowledged before the call. It stores nothing.
func (d *Document) Sync(ctx context.Context) error {
	if !d.Shared() {
		return nil
	}
	return d.follower.Sync(ctx)
}
