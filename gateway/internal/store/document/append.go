package document

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Every entry is a compare-and-set on the log's last sequence, as this node has applied it. That is the entry's base.
//
// A request can be held up in the network or in a paused server for any length of time. With a base, it is stored
// only if nothing else has been stored since. So an entry that was sent twice is stored once, and one that was
// reported as failed never lands after a later one.
//
// The node that is nearest to the log's leader could win every compare-and-set, so nodes take turns. One that loses
// tells the others how many it has lost in a row, and those that have lost fewer hold back until it has written.

// turnTimeout is the longest that a node holds back for another that has asked for a turn.
const turnTimeout = 100 * time.Millisecond

// entryHeader carries a random tag, by which a writer whose acknowledgement was lost recognises its entry.
const entryHeader = "Signalbox-Entry"

var errOvertaken = fmt.Errorf("%w: other nodes' writes kept coming first", store.ErrUnavailable)

// pendingEntry is the entry that this node is appending. The follower reports what becomes of it.
type pendingEntry struct {
	tag      string
	position atomic.Uint64 // in the log, once the follower has come to it
	skipped  atomic.Bool   // the follower has passed over entries, and this one may be among them
}

// appendEntry stores the writes that are not refused as one entry, and returns once this node has applied it.
func (d *Document) appendEntry(ctx context.Context, writes []*queuedWrite, reserved bool) error {
	entry := &pendingEntry{tag: rand.Text()}
	d.pending.Store(entry)
	record := log.Append{Stream: d.log, Reserved: reserved}
	start, conflicts := time.Now(), uint64(0)
	defer func() {
		if conflicts > 0 {
			d.turns.Send(d.node, 0) // withdraws the request for a turn
		}
	}()
	for {
		d.awaitTurn(ctx, conflicts)
		if conflicts == 0 {
			entry.skipped.Store(false) // nothing has been sent yet
		}
		base := d.position()
		switch {
		case entry.position.Load() != 0:
			return d.await(ctx, entry.position.Load())
		case conflicts > 0 && entry.skipped.Load(): // even a conflict does not prove that it was not stored
			return log.ErrUnconfirmed
		case time.Since(start) > store.RetryTimeout:
			return errOvertaken
		}
		// base was read before this check. If a caller gives up after the check and writes again, and that write is
		// stored first, this entry's compare-and-set fails.
		changes := d.changesOf(writes)
		if len(changes) == 0 {
			return log.ErrUnconfirmed
		}
		position, err := record.Send(ctx, func() []*nats.Msg { return d.entryAfter(base, changes, entry.tag) })
		switch {
		case err == nil:
			return d.await(ctx, position)
		case !errors.Is(err, store.ErrConflict):
			return err
		}
		conflicts++
		d.turns.Send(d.node, conflicts)
		if err := d.await(ctx, base+1); err != nil {
			return err
		}
	}
}

// awaitTurn returns when no other node has lost more races than the given number, or after turnTimeout.
func (d *Document) awaitTurn(ctx context.Context, conflicts uint64) {
	ctx, cancel := context.WithTimeout(ctx, turnTimeout)
	defer cancel()
	for d.turns.Highest(d.node) > conflicts && ctx.Err() == nil {
		select {
		case <-d.turns.Changed:
		case <-ctx.Done():
		}
	}
}

// abandoned reports whether a write must be left out because its caller has given up. With one node, writes are
// stored in the order in which they came, so a client that hangs up after sending still gets its write.
func (d *Document) abandoned(w *queuedWrite) bool {
	err := w.caller.Err()
	return err != nil && (d.Shared() || errors.Is(err, context.DeadlineExceeded))
}

// changesOf returns the changes of the writes that are still wanted.
func (d *Document) changesOf(writes []*queuedWrite) []Change {
	changes := make([]Change, 0, len(writes))
	for _, w := range writes {
		if w.refusal == nil && d.abandoned(w) {
			w.refusal = log.ErrUnconfirmed
		}
		if w.refusal == nil {
			changes = append(changes, w.change)
		}
	}
	return changes
}

// entryAfter returns the messages of an entry with the given base.
func (d *Document) entryAfter(base uint64, changes []Change, tag string) []*nats.Msg {
	msgs := d.entryMessages(changes)
	msgs[0].Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(base, 10))
	if d.Shared() {
		msgs[len(msgs)-1].Header.Set(entryHeader, tag)
	}
	return msgs
}

// position returns the last message of the log that this node has taken in. It may lie inside an entry.
func (d *Document) position() uint64 { return max(d.follower.Position(), d.latest.Load().position) }

// await returns once this node has applied the log up to position, or all of the log if that is shorter.
func (d *Document) await(ctx context.Context, position uint64) error {
	late := time.After(log.AnnouncementDelay)
	for version := d.latest.Load(); version.position < position; version = d.latest.Load() {
		select {
		case <-version.replaced:
		case <-late:
			return d.follower.Sync(ctx)
		}
	}
	return nil
}
