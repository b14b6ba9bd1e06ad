package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"golang.org/x/sync/semaphore"

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history/format1"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/migrate"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/revocations"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
)

const (
	// maxBytesInFlight bounds the queue messages that wait to be stored.
	maxBytesInFlight = 4 << 20
	// nodeMargin is how far a restored counter skips, to clear the ids that were given out after the backup was made.
	nodeMargin = 1 << 16
)

// ErrNotEmpty refuses a restore that would mix with other data.
var ErrNotEmpty = errors.New("the store already holds data")

// Restore loads a backup into the empty store that opts name. It checks the whole file before it opens the store. If it
// is interrupted, the store cannot be opened until Restore has been run again with the same file. The history is built
// with layout.
func Restore(ctx context.Context, opts store.Options, layout history.Options, file io.ReadSeeker) (format.Summary, error) {
	r := restorer{
		deleted: map[string]int{}, history: history.NewImporter(), layout: layout, revocations: map[string]format.Revocation{},
		inFlight: semaphore.NewWeighted(maxBytesInFlight),
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return format.Summary{}, err
	}
	summary, err := format.Read(file, func(record format.Record) error { return cmp.Or(r.firstPass(record), ctx.Err()) })
	if err != nil {
		return format.Summary{}, err
	}
	if _, err := file.Seek(start, io.SeekStart); err != nil {
		return format.Summary{}, err
	}
	opts.MaxBytes = math.MaxInt64 // limits are for clients
	s, err := store.Open(opts)
	if err != nil {
		return format.Summary{}, err
	}
	defer s.Close()
	r.store, r.checksum = s, summary.Checksum
	if err := r.begin(ctx); err != nil {
		return format.Summary{}, err
	}
	if err := r.load(ctx, file); err != nil {
		return format.Summary{}, fmt.Errorf("%w; %w", err, meta.ErrHalfRestored)
	}
	return summary, nil
}

type restorer struct {
	store       *store.Store
	checksum    string
	resumed     bool           // an interrupted restore of the same file has left data in the store
	deleted     map[string]int // how many lines that delete each queue are still to come
	lastNode    uint64
	history     *history.Importer
	layout      history.Options
	revocations map[string]format.Revocation // by user
	meta        *meta.Meta
	subscribers *subscribers.Map
	queues      *queues.Queues
	inFlight    *semaphore.Weighted // bytes of messages that wait to be stored
}

// firstPass notes what load must know in advance. It gets each record in the first pass over the file, which stores
// nothing.
func (r *restorer) firstPass(record format.Record) error {
	switch {
	case record.LastNode != nil:
		r.lastNode = max(r.lastNode, *record.LastNode)
	case record.DeletedQueue != nil:
		r.deleted[*record.DeletedQueue]++
	case record.Revocation != nil:
		r.revocations[record.Revocation.User] = *record.Revocation
	}
	return r.history.Check(record)
}

func (r *restorer) begin(ctx context.Context) (err error) {
	s := r.store
	r.meta, err = meta.OpenForRestore(ctx, s)
	if err != nil {
		return err
	}
	r.subscribers, err = subscribers.Open(ctx, s, 0)
	if err != nil {
		return err
	}
	r.queues, err = queues.Open(ctx, s, math.MaxInt)
	if err != nil {
		return err
	}
	begun, err := r.meta.Restoring(ctx)
	r.resumed = begun == r.checksum
	if err != nil || r.resumed {
		return err
	}
	if begun != "" {
		return fmt.Errorf("%w: part of another backup", ErrNotEmpty)
	}
	if err := r.checkEmpty(ctx); err != nil {
		return err
	}
	if _, err := r.meta.RaiseNodeCounter(ctx, r.lastNode+nodeMargin); err != nil {
		return err
	}
	return r.meta.SetRestoring(ctx, r.checksum)
}

func (r *restorer) checkEmpty(ctx context.Context) error {
	holds := func(what string) error {
		return fmt.Errorf("%w (%s): restore into a new data directory, or under a new prefix", ErrNotEmpty, what)
	}
	for kind, isEmpty := range map[string]func(context.Context) (bool, error){
		"queues": r.queues.Empty, "subscribers": r.subscribers.Empty,
		"history": r.historyIsEmpty,
	} {
		if empty, err := isEmpty(ctx); err != nil || !empty {
			return cmp.Or(err, holds(kind))
		}
	}
	if text, err := document.Export(ctx, r.store); err != nil || text != nil {
		return cmp.Or(err, holds("a document"))
	}
	return revocations.Export(ctx, r.store, func(format.Revocation) error { return holds("revocations") })
}

func (r *restorer) historyIsEmpty(ctx context.Context) (bool, error) {
	copied, err := migrate.Copied(ctx, r.meta)
	switch {
	case err != nil:
		return false, err
	case copied:
		return history.IsEmpty(ctx, r.store)
	}
	old, err := format1.Load(ctx, r.store)
	return err == nil && len(old.Topics) == 0, err
}

func (r *restorer) load(ctx context.Context, file io.Reader) error {
	// An earlier release may have made the empty store, or begun this restore.
	if err := migrate.Run(ctx, r.store, r.meta, r.layout); err != nil {
		return err
	}
	if err := r.history.Begin(ctx, r.store, r.layout); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	summary, err := format.Read(file, func(record format.Record) error {
		switch {
		case record.Document != nil:
			return r.unlessDone(document.Import(ctx, r.store, record.Document), document.ErrExists)
		case record.Subscriber != nil:
			return r.putSubscriber(ctx, record.Subscriber)
		case record.DeletedQueue != nil:
			r.deleted[*record.DeletedQueue]--
		case record.Message != nil && r.deleted[record.Message.Queue] == 0:
			return r.append(ctx, record.Message, fail)
		}
		return r.history.Add(ctx, record)
	})
	if err == nil {
		err = r.inFlight.Acquire(ctx, maxBytesInFlight) // waits for the last messages
	}
	if err := cmp.Or(context.Cause(ctx), err); err != nil {
		return err
	}
	if summary.Checksum != r.checksum {
		return errors.New("the file changed while it was read")
	}
	if err := revocations.Import(ctx, r.store, r.revocations); err != nil {
		return err
	}
	if err := r.history.Commit(ctx); err != nil {
		return err
	}
	return r.meta.SetRestoring(ctx, "")
}

// unlessDone drops an error that only says that the interrupted run got this far.
func (r *restorer) unlessDone(err, exists error) error {
	if r.resumed && errors.Is(err, exists) {
		return nil
	}
	return err
}

func (r *restorer) putSubscriber(ctx context.Context, saved *format.Subscriber) error {
	sub := subscribers.Subscriber{
		ID: saved.ID, Owner: saved.Owner, Expires: saved.Expires, Topics: saved.Topics, Issued: saved.Issued, Admin: saved.Admin, Info: saved.Info,
	}
	_, err := r.subscribers.PutOver(ctx, sub, func(subscribers.Subscriber) bool { return true })
	return err
}

// append does not wait until m is stored, and tells fail if it was not. No more messages wait than make one batch.
func (r *restorer) append(ctx context.Context, m *format.Message, fail func(error)) error {
	size := int64(min(max(len(m.Body), maxBytesInFlight/log.MaxBatch), maxBytesInFlight))
	if err := r.inFlight.Acquire(ctx, size); err != nil {
		return err
	}
	return r.queues.Append(nil, &queues.Message{Queue: m.Queue, Nonce: m.Nonce, Body: m.Body}, func(err error) {
		defer r.inFlight.Release(size)
		if r.unlessDone(err, store.ErrConflict) != nil {
			fail(err)
		}
	})
}
