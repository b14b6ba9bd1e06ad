// Package polling keeps a mailbox for each signalling client without a socket:
// the messages that it has not read yet.
//
// # Invariants
//
//   - A mailbox is in memory on one node, its owner. The subscriber's stored
//     record names its topics and its owner.
//   - Every change of a record names the revision that it replaces, so JetStream
//     decides between two nodes that claim a mailbox. The loser drops its copy.
//   - Any node takes any request. It reads the record, linearizably, and passes the
//     request to the owner, which may be itself (route.go).
//   - A request has no effect once its caller has timed out, or after a later
//     request of the same subscriber has had one (ticket.go).
//   - A large topic's mailboxes are filled by the loops, a little after the publication.
//     Whatever looks at a mailbox's messages calls Hub.Fill first, and so cannot tell.
//   - The cursor moves only for messages that a client was given (offer.go).
//   - Event ids rise, also from one owner to the next. A reader whose position is
//     before a lost message gets a notice ahead of any later one.
//
// # States of a mailbox
//
//   - Opening: it subscribes and is stored. Requests wait.
//   - Open: it collects publications and serves requests.
//   - Moving: its owner is draining, and a successor fetches its messages (move.go).
//     Requests wait. It opens again only if the store shows that the move has failed.
//   - Removed: it has moved or expired, or another node owns its record.
//
// When no node hears an owner any more, a successor adopts the record and opens an
// empty mailbox. It tells the client of a loss and, in a cluster, of repeats (adopt.go).
package polling

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Options is what a Registry works with.
type Options struct {
	Server   *loop.Server
	Hub      *hub.Hub
	Store    *store.Store
	Cluster  *cluster.Cluster // nil on a single node
	Verifier *auth.Verifier
	Protocol Protocol
	// Expiry is how long a silent subscriber is kept.
	Expiry time.Duration
	// OnUser, if set, is called when a mailbox with a subject is created, and when
	// it is forgotten. A move or a restart is neither. It must not block.
	OnUser func(subject, subscriberID string, connected bool)
}

// Registry is one node's mailboxes. It is safe for concurrent use; methods that
// take a context block. Hub.Status gives the HTTP status of their errors.
type Registry struct {
	Options
	kind    hub.Kind
	limits  *limit.Set
	log     *slog.Logger
	records *subscribers.Map
	node    uint64 // this one; 0 without a cluster
	opened  time.Time

	encoders sync.Pool

	mu            sync.Mutex
	mailboxes     map[string]*mailbox
	remoteReaders map[uint64]*Reader // the readers whose mailbox is not known to be on this node

	lastReader          atomic.Uint64
	rejoins, reconciled atomic.Uint64 // see ownershipChecked

	bytes, filled     atomic.Int64 // the bytes in all mailboxes, and how many mailboxes are not empty
	trimming, leaving atomic.Bool
	userOverShare     atomic.Bool // since trimAll last began
	changed           chan struct{}
	saidWaiting       sync.Once // see awaitSuccessor

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	gate   sync.RWMutex // orders spawn before Close's wait
	work   sync.WaitGroup
}

// New returns a registry that Start is yet to fill. Its cluster must not have started.
func New(ctx context.Context, options Options) (*Registry, error) {
	// A record is renewed after a quarter of the expiry, so it has to last that much longer.
	records, err := subscribers.Open(ctx, options.Store, options.Expiry*3/2)
	if err != nil {
		return nil, err
	}
	o := &Registry{
		Options: options, limits: options.Server.Limits, log: options.Server.Log, records: records, opened: time.Now(),
		mailboxes: make(map[string]*mailbox), remoteReaders: make(map[uint64]*Reader), changed: make(chan struct{}, 1),
	}
	o.encoders.New = func() any { return &encoder{envelope: o.Protocol.Envelope, known: make(map[runKey]encodedRun)} }
	o.kind = o.Hub.Register(o.Protocol.Protocol)
	o.ctx, o.cancel = context.WithCancel(context.Background())
	if c := o.Cluster; c != nil {
		o.node = c.ID()
		c.Handle(cluster.ServicePolling, o.serveRemote)
		c.OnGone, c.OnRejoin = o.noteChange, o.noteRejoin
	}
	m := options.Server.Metrics
	m.GaugeFunc("mailbox_bytes", "Messages in polling subscribers' mailboxes.", o.bytes.Load)
	m.GaugeFunc("polling_subscribers", "Subscriber ids whose mailbox is on this node.", func() int64 {
		o.mu.Lock()
		defer o.mu.Unlock()
		return int64(len(o.mailboxes))
	})
	return o, nil
}

// Start gives an owner to the stored subscribers that have none.
func (o *Registry) Start(ctx context.Context) error {
	err := o.reconcile(ctx)
	o.spawn(o.maintain)
	return err
}

// Abandon cancels all calls on the store, so that no request waits for one.
func (o *Registry) Abandon() {
	o.gate.Lock()
	defer o.gate.Unlock()
	o.cancel()
}

// Close ends the registry's goroutines.
func (o *Registry) Close() {
	o.Abandon()
	o.work.Wait()
}

func (o *Registry) spawn(fn func()) {
	o.gate.RLock()
	defer o.gate.RUnlock()
	if o.ctx.Err() == nil {
		o.work.Go(func() { o.Server.Metrics.Contain(o.log, "a mailbox", fn) })
	}
}

func (o *Registry) now() time.Duration { return time.Since(o.opened) }

// storeCall returns the context for a call on the store. It is not the client's,
// whose hanging up would leave the outcome unknown.
func (o *Registry) storeCall() (context.Context, context.CancelFunc) {
	return context.WithTimeout(o.ctx, requestTimeout)
}

func (o *Registry) find(id string) *mailbox {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.mailboxes[id]
}

func (o *Registry) all() []*mailbox {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.AppendSeq(make([]*mailbox, 0, len(o.mailboxes)), maps.Values(o.mailboxes))
}

// open puts a mailbox for record on this node and has finish subscribe and store it, before
// any request gets to it. A clientID of 0 stands for a new one. The user's share refuses
// only a subscriber that has never been stored.
func (o *Registry) open(record subscribers.Subscriber, clientID uint64, finish func(*mailbox) error) (err error) {
	if clientID == 0 {
		clientID, err = o.Hub.IDs.Next()
		if err != nil {
			return err
		}
	}
	// Event ids start at the current time, so they also rise from one owner to the next.
	first, now := uint64(time.Now().UnixMicro()), o.now()
	b := &mailbox{registry: o, lastID: first, cursor: first, touched: now, saved: now}
	b.restore(record)
	o.Hub.InitMailbox(&b.client, o.kind, clientID, b)
	o.Hub.IdentifyAs(&b.client, record.Owner, record.Info)
	b.op.Lock()
	defer b.op.Unlock()

	if err := o.enter(b, record); err != nil {
		return err
	}
	err = b.chargeRecord(record.Revision == 0)
	if err == nil {
		err = finish(b)
	}
	if err != nil {
		b.remove()
		return err
	}
	b.setState(stateOpen)
	return nil
}

// enter lists a mailbox, and counts it for the node and for its user.
func (o *Registry) enter(b *mailbox, record subscribers.Subscriber) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.mailboxes[b.id] != nil {
		return errRetry
	}
	if err := o.limits.PollingSubscribers.Check(len(o.mailboxes) + 1); err != nil {
		return err
	}
	var account *limit.Account
	switch {
	case record.Admin:
	case record.Revision != 0:
		account = o.limits.Users.Add(record.Owner, limit.PollingIDs, 1)
	default:
		account, err = o.limits.Users.Take(record.Owner, limit.PollingIDs, 1, o.limits.PollingSubscribers.Max)
	}
	if err == nil {
		b.client.Roam(account)
		o.mailboxes[b.id] = b
	}
	return err
}

// remove takes the mailbox off this node. op is held.
func (b *mailbox) remove() {
	o := b.registry
	o.Hub.Close(&b.client)
	o.mu.Lock()
	if o.mailboxes[b.id] == b {
		delete(o.mailboxes, b.id)
		if account := b.client.Account(); account != nil {
			account.Add(limit.PollingRecords, -b.access.recordBytes)
			account.Add(limit.PollingIDs, -1)
		}
	}
	o.mu.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.state = stateRemoved
	b.discard(func(entry) bool { return true })
	b.alert()
}
