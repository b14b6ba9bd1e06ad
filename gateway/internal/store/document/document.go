// Package document stores the Icepeak document.
package document

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const logKind = "document"

// DefaultMaxBytes bounds the document's encoded size unless [Open] is told otherwise.
const DefaultMaxBytes = 256 << 20

// Document is this node's copy of the Icepeak document. Its methods are safe for concurrent use.
//
// The source of truth is an ordered log of changes that all nodes append to. Every node applies the log in order, its
// own changes included, so all pass through the same versions. Snapshots let the log's start be dropped.
//
// Three goroutines do the work: commit appends (write.go, append.go), a log.Follower applies (replay.go) and
// compact takes snapshots (snapshot.go).
type Document struct {
	store     *store.Store
	log       *log.Stream
	snapshots log.Snapshots
	follower  *log.Follower
	turns     *turns
	maxBytes  int

	writer  *log.Writer[*queuedWrite]
	latest  atomic.Pointer[version]
	grown   chan struct{} // tells compact to look at the log's size
	pending atomic.Pointer[pendingEntry]

	applying sync.Mutex // held while a version is made
	observer func(path []string, root tree.Value)

	cancel  context.CancelFunc
	running sync.WaitGroup
}

// version is the document as of one message of the log.
type version struct {
	root     tree.Value // absent if the document was never written
	position uint64
	replaced chan struct{} // closed once there is a later version
}

func newDocument(s *store.Store, maxBytes int) *Document {
	d := &Document{store: s, maxBytes: cmp.Or(maxBytes, DefaultMaxBytes), grown: make(chan struct{}, 1), turns: newTurns(s)}
	d.writer = d.newWriter()
	d.latest.Store(&version{replaced: make(chan struct{})})
	d.pending.Store(new(pendingEntry))
	return d
}

// Open loads the document and follows it until the store closes. Writes that would take its encoding past
// maxBytes are refused; 0 means the default. It fails rather than load less than was stored.
func Open(ctx context.Context, s *store.Store, maxBytes int) (*Document, error) {
	d := newDocument(s, maxBytes)
	err := d.open(ctx)
	if err == nil {
		err = d.start(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("open the document: %w", err)
	}
	s.OnClose(d.close)
	return d, nil
}

// open opens the streams and loads the document.
func (d *Document) open(ctx context.Context) (err error) {
	s := d.store
	announce := &jetstream.RePublish{
		Source:      s.Prefix + "." + logKind + "." + logSubject,
		Destination: s.Prefix + ".stored." + logKind,
	}
	d.log, err = log.Open(ctx, s, logKind, jetstream.StreamConfig{RePublish: announce})
	if err != nil {
		return err
	}
	d.snapshots.Log = d.log
	d.snapshots.Parts, err = log.Open(ctx, s, "snapshots", jetstream.StreamConfig{})
	if err != nil {
		return err
	}
	return d.load(ctx)
}

func (d *Document) start(ctx context.Context) error {
	ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	follow, err := d.follower.Start(ctx, maxPendingAnnouncements, pollInterval)
	if err != nil {
		d.cancel()
		return err
	}
	d.running.Go(follow)
	d.running.Go(func() { d.writer.Run(ctx) })
	d.running.Go(func() { d.compact(ctx) })
	store.Wake(d.grown)
	if d.Shared() {
		unsubscribe, err := d.store.Subscribe(d.turns.subject, maxPendingAnnouncements, d.turns.receive)
		if err != nil {
			d.close()
			return err
		}
		context.AfterFunc(ctx, unsubscribe)
	}
	return nil
}

func (d *Document) close() {
	d.cancel()
	d.running.Wait()
}

// Root returns the newest version that this node has. It never blocks. Call [Document.Sync] first to be sure of
// other nodes' writes.
func (d *Document) Root() tree.Value { return d.latest.Load().root.Or(tree.EmptyObject) }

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
