package queues

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// cursorNote names the note that holds how far expiry has got. No queue's last message lies at or before that
	// sequence.
	cursorNote = "expiry"
	// expiryPage bounds what one step of the search for idle queues reads.
	expiryPage      = 256
	expiryPageBytes = 1 << 20
	// maxExpiryDelay bounds how late a queue is deleted. For a short expiry the bound is a tenth of it.
	maxExpiryDelay = time.Minute
)

// Expire deletes each queue that nobody has written to for the given time, until the store closes. deleted is told
// how many. Any number of nodes may do so at once.
//
// It goes through the stream in the order of writing, and looks at each message once, when it has reached that age.
func (q *Queues) Expire(after time.Duration, notes *meta.Meta, deleted func(count int)) {
	q.store.Go(func(ctx context.Context) {
		e := expirer{queues: q, after: after, notes: notes, deleted: deleted}
		delay := min(max(after/10, 10*time.Millisecond), maxExpiryDelay)
		for failing := false; ctx.Err() == nil; {
			idle, err := e.sweep(ctx)
			if err != nil && !failing && ctx.Err() == nil {
				q.store.Logger.Warn("cannot delete expired queues", "error", err)
			}
			failing = err != nil
			wait.Sleep(ctx, idle+delay/2+rand.N(delay/2)) // each node waits differently, so that one does the work
		}
	})
}

type expirer struct {
	queues  *Queues
	after   time.Duration
	notes   *meta.Meta
	deleted func(count int)
}

// sweep deletes the queues that have expired, and returns how long it will be until another can.
func (e expirer) sweep(ctx context.Context) (idle time.Duration, err error) {
	q := e.queues
	note, err := e.notes.Note(ctx, cursorNote)
	if err != nil {
		return 0, err
	}
	state, err := q.stream.State(ctx)
	if err != nil {
		return 0, err
	}
	start, _ := strconv.ParseUint(string(note), 10, 64)
	if start > state.LastSeq { // NATS has lost the stream's end
		start = 0
	}
	cursor := start
	for idle == 0 && (err == nil || errors.Is(err, store.ErrConflict)) { // a conflict is with an append, or another node
		cursor, idle, err = e.step(ctx, cursor)
	}
	if cursor != start {
		save := func([]byte) []byte { return strconv.AppendUint(nil, cursor, 10) }
		err = errors.Join(err, e.notes.UpdateNote(ctx, cursorNote, save))
	}
	return idle, err
}

// step deals with one page of messages after cursor. idle is 0 if the next page may be due as well.
func (e expirer) step(ctx context.Context, cursor uint64) (next uint64, idle time.Duration, err error) {
	q := e.queues
	var written []log.Record
	var tombstones map[string]*Message
	err = q.store.Retry(ctx, func(ctx context.Context) error {
		now := q.stream.Now()
		page, err := q.stream.Scan(ctx, log.Everything, cursor+1, expiryPage, expiryPageBytes)
		next, idle = cursor, 0
		if len(page) == 0 {
			idle = e.after
			return err
		}
		due := map[string]log.Record{} // each queue's newest
		for _, r := range page {
			idle = max(r.Time.Add(e.after).Sub(now), 0)
			if idle > 0 {
				break
			}
			if token, isQueue := q.tokenOf(r); isQueue {
				due[token] = r
			}
			next = r.Seq
		}
		tombstones, err = e.tombstonesFor(ctx, due)
		if err == nil && len(tombstones) > 0 {
			written, err = q.writeTombstones(ctx, tombstones)
		}
		return err
	})
	if err != nil {
		return cursor, 0, err
	}
	e.deleted(len(tombstones))
	q.removeAll(ctx, written)
	return next, idle, nil
}

// tombstonesFor returns a tombstone for each of the records that is its queue's last.
func (e expirer) tombstonesFor(ctx context.Context, records map[string]log.Record) (map[string]*Message, error) {
	q, tombstones := e.queues, map[string]*Message{}
	for token, r := range records {
		m, err := decodeMessage(r)
		if err != nil || m.tombstone {
			continue
		}
		count, err := q.stream.Count(ctx, token)
		if err != nil {
			return nil, err
		}
		if count > m.Nonce+1 {
			continue
		}
		// The count proves nothing for a queue that has lost messages, or that is a later one of the same name.
		last, err := q.stream.Last(ctx, token)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		if last.Seq == r.Seq {
			tombstones[token] = &Message{tombstone: true, before: m.end()}
		}
	}
	return tombstones, nil
}
