package store

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

// DefaultMaxDocumentBytes bounds the document's encoded size unless [Store.OpenDocument] is told otherwise.
const DefaultMaxDocumentBytes = 256 << 20

// Document is this node's copy of the Icepeak document. Its methods are safe for concurrent use.
//
// The truth is an ordered log of changes that all nodes append to. Every node applies the log in order, its own
// changes included, so all pass through the same versions. Snapshots let the log's start be dropped.
//
// Three goroutines do the work: commit appends (document_write.go), follow applies (document_follow.go) and
// compact takes snapshots (document_snapshot.go).
type Document struct {
	store     *Store
	log       *stream
	snapshots *stream
	maxBytes  int

	queue   writeQueue
	latest  atomic.Pointer[documentVersion]
	grown   chan struct{} // tells compact to look at the log's size
	rewound atomic.Bool   // the log has reused a position, so it no longer describes this copy

	applying sync.Mutex // held while a version is made
	observer func(path []string, root tree.Value)

	cancel  context.CancelFunc
	running sync.WaitGroup
}

// documentVersion is the document as of one message of the log.
type documentVersion struct {
	root     tree.Value // absent if the document was never written
	position uint64
	replaced chan struct{} // closed once there is a later version
}

// OpenDocument loads the document and follows it until the store closes. Writes that would take its encoding past
// maxBytes are refused; 0 means the default. It fails rather than load less than was stored.
func (s *Store) OpenDocument(ctx context.Context, maxBytes int) (*Document, error) {
	d := &Document{store: s, maxBytes: cmp.Or(maxBytes, DefaultMaxDocumentBytes), grown: make(chan struct{}, 1)}
	d.queue.ready = make(chan struct{}, 1)
	d.latest.Store(&documentVersion{replaced: make(chan struct{})})
	if err := d.start(ctx); err != nil {
		return nil, fmt.Errorf("open the document: %w", err)
	}
	s.onClose(d.close)
	return d, nil
}

func (d *Document) start(ctx context.Context) (err error) {
	s := d.store
	// JetStream announces each stored entry, so following the log needs no consumer that a failover could lose.
	announce := &jetstream.RePublish{
		Source:      s.opts.Prefix + ".document." + logSubject,
		Destination: s.opts.Prefix + ".stored.document",
	}
	d.log, err = s.openStream(ctx, "document", jetstream.StreamConfig{RePublish: announce, Duplicates: 2 * patience})
	if err != nil {
		return err
	}
	if d.snapshots, err = s.openStream(ctx, "snapshots", jetstream.StreamConfig{}); err != nil {
		return err
	}
	f := &follower{Document: d}
	if err := f.load(ctx); err != nil {
		return err
	}
	announced := make(chan *nats.Msg, announcedBuffer)
	sub, err := s.nc.ChanSubscribe(announce.Destination, announced)
	if err != nil {
		return classify(err)
	}

	ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	ends := make(chan uint64, 1)
	d.running.Go(func() { d.commit(ctx) })
	d.running.Go(func() { d.compact(ctx) })
	d.running.Go(func() { d.pollLogEnd(ctx, ends) })
	d.running.Go(func() {
		f.follow(ctx, announced, ends)
		_ = sub.Unsubscribe() // fails only on a closed connection
	})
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
func (d *Document) Shared() bool { return d.store.embedded == nil }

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
			return fmt.Errorf("%w: this node has fallen behind the document's log", ErrUnavailable)
		}
	}
	return nil
}

// logState returns the leader's view of the log.
func (d *Document) logState(ctx context.Context) (state jetstream.StreamState, err error) {
	err = d.store.retry(ctx, func(ctx context.Context) (err error) {
		state, err = d.log.state(ctx)
		return err
	})
	return state, err
}

// nudge wakes whoever waits on c, which has room for one, without blocking.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
