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

// DefaultMaxBytes bounds the document's encoded size unless [Open] is told otherwise.
const DefaultMaxBytes = 256 << 20

// Document is this node's copy of the Icepeak document. Its methods are safe for concurrent use.
//
// The truth is an ordered log of changes that all nodes append to. Every node applies the log in order, its own
// changes included, so all pass through the same versions. Snapshots let the log's start be dropped.
//
// Three goroutines do the work: commit appends (write.go), a log.Follower applies (replay.go) and
// compact takes snapshots (snapshot.go).
type Document struct {
	store     *store.Store
	log       *log.Stream
	snapshots *log.Stream
	maxBytes  int

	queue   writeQueue
	latest  atomic.Pointer[version]
	grown   chan struct{} // tells compact to look at the log's size
	rewound atomic.Bool   // the log has reused a position, so it no longer describes this copy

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

// Open loads the document and follows it until the store closes. Writes that would take its encoding past
// maxBytes are refused; 0 means the default. It fails rather than load less than was stored.
func Open(ctx context.Context, s *store.Store, maxBytes int) (*Document, error) {
	d := &Document{store: s, maxBytes: cmp.Or(maxBytes, DefaultMaxBytes), grown: make(chan struct{}, 1)}
	d.queue.ready = make(chan struct{}, 1)
	d.latest.Store(&version{replaced: make(chan struct{})})
	if err := d.start(ctx); err != nil {
		return nil, fmt.Errorf("open the document: %w", err)
	}
	s.OnClose(d.close)
	return d, nil
}

func (d *Document) start(ctx context.Context) (err error) {
	s := d.store
	announce := &jetstream.RePublish{
		Source:      s.Prefix + ".document." + logSubject,
		Destination: s.Prefix + ".stored.document",
	}
	d.log, err = log.Open(ctx, s, "document", jetstream.StreamConfig{RePublish: announce, Duplicates: 2 * store.Patience})
	if err != nil {
		return err
	}
	if d.snapshots, err = log.Open(ctx, s, "snapshots", jetstream.StreamConfig{}); err != nil {
		return err
	}
	follower, err := d.load(ctx)
	if err != nil {
		return err
	}
	ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	follow, err := follower.Start(ctx, announcedBuffer, logPollInterval)
	if err != nil {
		d.cancel()
		return err
	}
	d.running.Go(follow)
	d.running.Go(func() { d.commit(ctx) })
	d.running.Go(func() { d.compact(ctx) })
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

// await returns once this node has applied the log up to position.
func (d *Document) await(ctx context.Context, position uint64) error {
	for version := d.latest.Load(); version.position < position; version = d.latest.Load() {
		select {
		case <-version.replaced:
		case <-ctx.Done():
			return fmt.Errorf("%w: this node has fallen behind the document's log", store.ErrUnavailable)
		}
	}
	return nil
}

// nudge wakes whoever waits on c, which has room for one, without blocking.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
