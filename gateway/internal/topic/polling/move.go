package polling

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// A move has these steps:
//
//  1. The owner closes the mailbox to requests, and sends its record to a successor.
//  2. The successor subscribes, and asks for the contents.
//  3. The owner waits for all that was published before that, and answers. It goes
//     on collecting, so a move that fails loses nothing.
//  4. The successor puts those messages before its own, drops the repeats, and
//     stores the record under the owner's revision. That write is the move.
//
// An owner that gets no answer stores the record itself, so only one of the two wins.
// Until it knows which, it serves nothing: the successor would repeat that.

const (
	// largeMovesAtOnce is how many mailboxes of more than a page move side by side.
	// Other records queue behind them on the link.
	largeMovesAtOnce = 2
	// moveAttempts is how many successors a mailbox is offered to.
	moveAttempts = 3
)

// HandOver moves every mailbox, with its unread messages, to the nodes that
// are staying. A mailbox's requests wait while it moves.
func (o *Registry) HandOver(ctx context.Context) {
	if o.Cluster == nil {
		return
	}
	o.leaving.Store(true)
	o.Hub.Sync() // shows which nodes respond
	largeMoves := make(chan struct{}, largeMovesAtOnce)
	inParallel(o.all(), func(b *mailbox) {
		if b.large() {
			largeMoves <- struct{}{}
			defer func() { <-largeMoves }()
		}
		var failed []uint64
		for range moveAttempts {
			node, ok := o.awaitSuccessor(ctx, b.id, failed)
			if !ok {
				return
			}
			err := b.moveTo(ctx, node)
			if err == nil {
				return
			}
			o.log.Warn("a polling subscriber could not be handed over", "node", node, "cause", err)
			failed = append(failed, node)
		}
	})
}

// awaitSuccessor picks a node for a mailbox, other than those that failed. If only
// late nodes are left, it waits until one of them responds or all are dead.
func (o *Registry) awaitSuccessor(ctx context.Context, id string, failed []uint64) (node uint64, ok bool) {
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		nodes, someLate := o.Cluster.Providers(cluster.ServicePolling)
		untried := slices.DeleteFunc(nodes, func(node uint64) bool { return slices.Contains(failed, node) })
		if len(untried) > 0 || !someLate {
			return successor(untried, id)
		}
		o.saidWaiting.Do(func() { o.log.Info("the polling subscribers wait for a late node to take them") })
	}
	return 0, false
}

func (b *mailbox) large() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes > pageSize
}

// moveTo returns nil once the mailbox is no longer on this node.
func (b *mailbox) moveTo(ctx context.Context, node uint64) error {
	o := b.registry
	b.op.Lock()
	defer b.op.Unlock()
	if b.state == stateRemoved {
		return nil
	}
	b.setState(stateMoving)
	for b.offered() && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	record := b.record()
	take := request{Op: opTake, ID: b.id, Move: &move{record, record.Revision, b.client.ID()}}
	_, err := readAnswer(o.Cluster.AskPatiently(ctx, node, cluster.ServicePolling, encode(&take, nil)))
	if err == nil {
		b.remove()
		return nil
	}
	switch fenceErr := b.save(); {
	case errors.Is(fenceErr, errRetry): // the successor's write came first
		return nil
	case fenceErr == nil:
		b.setState(stateOpen)
	}
	return err
}

func (b *mailbox) offered() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.offerOpen()
}

// move is what a successor needs to open a mailbox.
type move struct {
	Record   subscribers.Subscriber
	Revision uint64
	ClientID uint64 // kept, so that the subscriber stays the same member of its topics
}

// surrender is the owner's step 3. It does not take op, which moveTo holds.
func (b *mailbox) surrender() (answer, error) {
	o := b.registry
	sure := o.catchUp()
	c := &contents{Positions: o.Cluster.Positions(), Unsure: !sure}
	o.Hub.Fill(&b.client) // with all that those positions count
	b.mu.Lock()
	if b.state != stateMoving {
		b.mu.Unlock()
		return answer{}, errRetry
	}
	c.LastID, c.Cursor, c.Reader, c.MayRepeat = b.lastID, b.cursor, b.reader, b.mayRepeat
	if b.loss != nil {
		c.Loss = *b.loss
	}
	c.Owed = b.client.OwedTopics()
	entries := slices.Clone(b.entries)
	b.mu.Unlock()
	c.Later = o.Cluster.Positions()
	return answer{Contents: c, Batch: Batch{Messages: encodeEntries(entries)}}, nil
}

// take is the successor's side of a move.
func (o *Registry) take(from uint64, r request) error {
	if r.Move == nil || o.leaving.Load() {
		return errRetry
	}
	record := r.Move.Record
	record.Revision = r.Move.Revision
	if stale := o.find(record.ID); stale != nil {
		stale.yieldTo(subscribers.Subscriber{Node: from, Revision: record.Revision})
	}
	return o.open(record, r.Move.ClientID, func(b *mailbox) error { return b.fetchFrom(from) })
}

func (b *mailbox) fetchFrom(owner uint64) error {
	o := b.registry
	if err := b.join(b.topics, hub.SubscribeOptions{NoCurrent: true}); err != nil {
		return err
	}
	o.awaitLoops()
	before := o.Cluster.Positions()
	o.Hub.Sync()
	a, err := readAnswer(o.Cluster.AskPatiently(o.ctx, owner, cluster.ServicePolling, encode(&request{Op: opSurrender, ID: b.id}, nil)))
	if err != nil {
		return err
	}
	entries, ok := decodeEntries(a.Batch.Messages)
	if !ok || a.Contents == nil {
		return errMalformed
	}
	// Repeats can be dropped only once all that the owner had has arrived here too.
	sure := o.catchUp()
	for lags(o.Cluster.Positions(), a.Contents.Later, owner) && wait.Sleep(o.ctx, 10*time.Millisecond) {
		sure = o.catchUp()
	}
	o.Hub.Fill(&b.client)
	missed := !sure || a.Contents.Unsure || a.Contents.misses(before)
	b.inherit(a.Contents, entries, missed)
	if missed {
		a.Contents.Owed = b.topics
	}
	o.Hub.Owe(&b.client, a.Contents.Owed)
	return b.save()
}

// lags reports whether this node has received less from some node than the owner had.
func lags(here, there map[uint64]cluster.Position, owner uint64) bool {
	for node, position := range here {
		if node != owner && position.Alive && position.Received < there[node].Received {
			return true
		}
	}
	return false
}

// catchUp returns when what was published anywhere before the call has been
// delivered here. It does not wait for a late node. It returns false if a history
// could not be read.
func (o *Registry) catchUp() (sure bool) {
	o.Hub.Sync()
	o.awaitLoops()
	return o.Hub.SyncHistory(o.ctx) == nil
}

// awaitLoops returns when the publications that the loops are making have been
// delivered. The timeout is for loops that have not started, or have stopped.
func (o *Registry) awaitLoops() {
	select {
	case <-o.Hub.Checkpoint():
	case <-time.After(time.Second):
	}
}
