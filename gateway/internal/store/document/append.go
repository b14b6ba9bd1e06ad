package document

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Every entry is a compare-and-set on the log's last sequence, as this node has applied it. That is the entry's base.
//
// A request can be held up in the network or in a paused server for any length of time. With a base, it is stored
// only if nothing else has been stored since. So an entry that was sent twice is stored once, and one that was
// reported as failed never lands after a later one.

const (
	// entryHeader carries a random tag, by which a writer whose acknowledgement was lost recognises its entry.
	entryHeader = "Signalbox-Entry"
	// announcementDelay is how long a writer waits for an entry's announcement before it fetches the entry.
	announcementDelay = 50 * time.Millisecond
)

var (
	errOutcomeUnknown = fmt.Errorf("%w: NATS did not say whether it stored the write", store.ErrUnavailable)
	errOvertaken      = fmt.Errorf("%w: other nodes' writes kept coming first", store.ErrUnavailable)
)

// pendingEntry is the entry that this node is appending. The follower reports what becomes of it.
type pendingEntry struct {
	tag      string
	position atomic.Uint64 // in the log, once the follower has come to it
	skipped  atomic.Bool   // the follower has passed over entries, and this one may be among them
}

// appendEntry stores writes as one entry, and returns once this node has applied it.
func (d *Document) appendEntry(ctx context.Context, writes []queuedWrite, reserved bool) error {
	entry := &pendingEntry{tag: rand.Text()}
	d.pending.Store(entry)
	unanswered := false // an attempt got no answer, so it may have been stored
	start, conflicts := time.Now(), 0
	defer func() { d.turns.finish(conflicts) }()
	for {
		d.turns.wait(ctx, conflicts)
		if conflicts == 0 {
			entry.skipped.Store(false) // nothing has been sent yet
		}
		base := d.position()
		switch {
		case entry.position.Load() != 0:
			return d.await(ctx, entry.position.Load())
		case conflicts > 0 && entry.skipped.Load(): // even a conflict does not prove that it was not stored
			return errOutcomeUnknown
		case time.Since(start) > store.RetryTimeout:
			return errOvertaken
		}
		// base was read before this check. If a caller gives up after the check and writes again, and that write is
		// stored first, this entry's compare-and-set fails.
		writes = slices.DeleteFunc(slices.Clone(writes), d.abandoned)
		if len(writes) == 0 {
			return errOutcomeUnknown
		}
		var position uint64
		err := d.store.Retry(ctx, func(ctx context.Context) (err error) {
			position, err = d.appendOnce(ctx, changesOf(writes), base, entry.tag, reserved)
			unanswered = unanswered || store.Unanswered(err)
			return err
		})
		switch {
		case err == nil:
			return d.await(ctx, position)
		case !errors.Is(err, store.ErrConflict):
			if unanswered && !errors.Is(err, store.ErrUnavailable) {
				return errOutcomeUnknown // any other error would say that nothing was stored
			}
			return err
		}
		conflicts++
		d.turns.request(conflicts)
		if err := d.await(ctx, base+1); err != nil {
			return err
		}
	}
}

// abandoned reports whether a write must be left out because its caller has given up. With one node, writes are
// stored in the order in which they came, so a client that hangs up after sending still gets its write.
func (d *Document) abandoned(w queuedWrite) bool {
	err := w.caller.Err()
	return err != nil && (d.Shared() || errors.Is(err, context.DeadlineExceeded))
}

func changesOf(writes []queuedWrite) []Change {
	changes := make([]Change, len(writes))
	for i, w := range writes {
		changes[i] = w.change
	}
	return changes
}

// appendOnce makes one attempt. It splits the entry into messages each time, since NATS's limit on a message may have
// changed.
func (d *Document) appendOnce(ctx context.Context, changes []Change, base uint64, tag string, reserved bool) (uint64, error) {
	msgs := d.entryMessages(changes)
	msgs[0].Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(base, 10))
	if d.Shared() {
		msgs[len(msgs)-1].Header.Set(entryHeader, tag)
	}
	if reserved {
		return d.log.WriteReserved(ctx, msgs...)
	}
	return d.log.Write(ctx, msgs...)
}

// position returns the last message of the log that this node has taken in. It may lie inside an entry.
func (d *Document) position() uint64 { return max(d.follower.Position(), d.latest.Load().position) }

// await returns once this node has applied the log up to position, or all of the log if that is shorter.
func (d *Document) await(ctx context.Context, position uint64) error {
	late := time.NewTimer(announcementDelay)
	defer late.Stop()
	for version := d.latest.Load(); version.position < position; version = d.latest.Load() {
		select {
		case <-version.replaced:
		case <-late.C:
			return d.follower.Sync(ctx)
		}
	}
	return nil
}
