package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/signalbox-gateway/signalbox/codec/backup"
)

const (
	// restoreFlag is the subject of the meta stream that holds a backup's checksum while it is being restored.
	restoreFlag = "restore"
	// nodeMargin is how far a restored counter skips, to clear the ids that were given out after the backup was made.
	nodeMargin = 1 << 16
)

// Refusals of [Restore] and [Open].
var (
	ErrNotEmpty     = errors.New("the store already holds data")
	ErrHalfRestored = errors.New("a restore into this store has not finished: run it again with the same file")
)

// Restore loads a backup into the empty store that opts name. It checks the whole file before it opens the store. If it
// is interrupted, the store cannot be opened until Restore has been run again with the same file.
func Restore(ctx context.Context, opts Options, file io.ReadSeeker) (backup.Summary, error) {
	var lastNode uint64
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return backup.Summary{}, err
	}
	summary, err := backup.Read(file, func(r backup.Record) error {
		if r.LastNode != nil {
			lastNode = max(lastNode, *r.LastNode)
		}
		return ctx.Err()
	})
	if err != nil {
		return backup.Summary{}, err
	}
	if _, err := file.Seek(start, io.SeekStart); err != nil {
		return backup.Summary{}, err
	}
	opts.MaxBytes = math.MaxInt64 // limits are for clients
	s, err := connect(ctx, opts)
	if err != nil {
		return backup.Summary{}, err
	}
	defer s.Close()
	r := restorer{store: s, checksum: summary.Checksum, results: make(chan error, maxBatch)}
	if err := r.begin(ctx, lastNode); err != nil {
		return backup.Summary{}, err
	}
	if err := r.load(ctx, file); err != nil {
		return backup.Summary{}, fmt.Errorf("%w; %w", err, ErrHalfRestored)
	}
	return summary, nil
}

// restoring returns the checksum of the backup whose restore has begun and not finished, if any.
func (s *Store) restoring(ctx context.Context) (checksum string, err error) {
	err = s.retry(ctx, func(ctx context.Context) error {
		flag, _, err := s.meta.lastIntact(ctx, restoreFlag)
		checksum = string(flag.data)
		return err
	})
	if errors.Is(err, ErrNotFound) {
		return "", nil
	}
	return checksum, err
}

func (s *Store) setRestoring(ctx context.Context, checksum string) error {
	return s.retry(ctx, func(ctx context.Context) error {
		_, err := s.meta.write(ctx, s.meta.message(restoreFlag, []byte(checksum)))
		return err
	})
}

type restorer struct {
	store       *Store
	checksum    string
	resumed     bool // what the store already holds is an earlier run's work
	subscribers *Subscribers
	queues      *Queues

	results                chan error // of appends
	inFlight, sizeInFlight int
}

func (r *restorer) begin(ctx context.Context, lastNode uint64) (err error) {
	s := r.store
	if r.subscribers, err = s.openSubscribers(ctx, keepTTL); err != nil {
		return err
	}
	if r.queues, err = s.OpenQueues(ctx, math.MaxInt); err != nil {
		return err
	}
	begun, err := s.restoring(ctx)
	if r.resumed = begun == r.checksum; err != nil || r.resumed {
		return err
	}
	if begun != "" {
		return fmt.Errorf("%w: part of another backup", ErrNotEmpty)
	}
	if err := r.checkEmpty(ctx); err != nil {
		return err
	}
	if _, err := s.raiseNodeCounter(ctx, lastNode+nodeMargin); err != nil {
		return err
	}
	return s.setRestoring(ctx, r.checksum)
}

func (r *restorer) checkEmpty(ctx context.Context) error {
	const remedy = "restore into a new data directory, or under a new prefix"
	for _, st := range []*stream{r.queues.stream, r.subscribers.stream} {
		state, err := st.currentState(ctx)
		if err != nil {
			return err
		}
		if state.Msgs > 0 {
			return fmt.Errorf("%w (%s): %s", ErrNotEmpty, st.kind, remedy)
		}
	}
	document, err := r.store.ExportDocument(ctx)
	if document != nil {
		return fmt.Errorf("%w (a document): %s", ErrNotEmpty, remedy)
	}
	return err
}

func (r *restorer) load(ctx context.Context, file io.Reader) error {
	summary, err := backup.Read(file, func(record backup.Record) error {
		switch {
		case record.Document != nil:
			return r.unlessDone(r.store.ImportDocument(ctx, record.Document), ErrDocumentExists)
		case record.Subscriber != nil:
			return r.putSubscriber(ctx, record.Subscriber)
		case record.Message != nil:
			return errors.Join(r.append(record.Message), ctx.Err())
		}
		return nil
	})
	if err := errors.Join(err, r.awaitAppends()); err != nil {
		return err
	}
	if summary.Checksum != r.checksum {
		return errors.New("the file changed while it was read")
	}
	return r.store.setRestoring(ctx, "")
}

// unlessDone drops an error that only says that the interrupted run got this far.
func (r *restorer) unlessDone(err, exists error) error {
	if r.resumed && errors.Is(err, exists) {
		return nil
	}
	return err
}

func (r *restorer) putSubscriber(ctx context.Context, saved *backup.Subscriber) error {
	sub := Subscriber{ID: saved.ID, Owner: saved.Owner, Expires: saved.Expires, Topics: saved.Topics}
	_, err := r.subscribers.Put(ctx, sub)
	if !errors.Is(err, ErrConflict) {
		return err
	}
	earlier, err := r.subscribers.Get(ctx, sub.ID)
	if err != nil {
		return err
	}
	sub.Revision = earlier.Revision
	_, err = r.subscribers.Put(ctx, sub)
	return err
}

func (r *restorer) append(m *backup.Message) error {
	if r.inFlight == maxBatch || r.sizeInFlight > batchBytes {
		if err := r.awaitAppends(); err != nil {
			return err
		}
	}
	err := r.queues.Append(&QueueMessage{Queue: m.Queue, Nonce: m.Nonce, Body: m.Body}, func(err error) { r.results <- err })
	if err == nil {
		r.inFlight, r.sizeInFlight = r.inFlight+1, r.sizeInFlight+len(m.Body)
	}
	return err
}

func (r *restorer) awaitAppends() (first error) {
	for ; r.inFlight > 0; r.inFlight-- {
		if err := r.unlessDone(<-r.results, ErrConflict); first == nil {
			first = err
		}
	}
	r.sizeInFlight = 0
	return first
}
