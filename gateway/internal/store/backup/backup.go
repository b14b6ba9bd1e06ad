// Package backup copies every stored thing to a file and back. Package codec/backup has the file's format.
package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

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

// Options say how a backup is made.
type Options struct {
	// Skipped, if set, is told of each thing that is damaged, and the backup goes on with the rest.
	Skipped func(cause error)
	// Progress, if set, is told how many of the queues' records have been read.
	Progress func(done, total uint64)
}

// Write writes everything in the store that opts name to w. Gateways may go on writing: the file has every write
// that was acknowledged before the call.
func Write(ctx context.Context, opts store.Options, w io.Writer, how Options) (format.Summary, error) {
	opts.ReadOnly, opts.AcceptLoss = true, how.Skipped != nil
	s, err := store.Open(opts)
	if err != nil {
		return format.Summary{}, err
	}
	defer s.Close()
	if s.Shared() { // a mistyped prefix must not yield an empty backup
		if exists, err := log.Exists(ctx, s, store.MetaKind); !exists {
			return format.Summary{}, cmp.Or(err, fmt.Errorf("%w: NATS holds no store with the prefix %q", store.ErrNotFound, s.Prefix))
		}
	}
	b := backup{store: s, Options: how}
	version, err := b.open(ctx)
	if err := b.skipDamage(err); err != nil {
		return format.Summary{}, err
	}
	b.file, err = format.NewWriter(w, version, time.Now())
	if err != nil {
		return format.Summary{}, err
	}
	for _, save := range []func(context.Context) error{
		b.saveNodeCounter, b.saveDocument, b.saveSubscribers, b.saveRevocations, b.saveHistory, b.saveQueues,
	} {
		if err := b.skipDamage(save(ctx)); err != nil {
			return format.Summary{}, err
		}
	}
	return b.file.Close()
}

type backup struct {
	Options
	store *store.Store
	file  *format.Writer
	meta  *meta.Meta // nil if it is damaged
	old   bool       // the history is of format 1
}

// open returns the version of the file. A store that has not been migrated gets one that its own release can restore.
func (b *backup) open(ctx context.Context) (version int, err error) {
	copied := false
	b.meta, err = meta.Open(ctx, b.store)
	if err == nil {
		copied, err = migrate.Copied(ctx, b.meta)
	} else if errors.Is(err, store.ErrDamaged) {
		copied, _ = history.Exists(ctx, b.store) // the best guess
	}
	b.old = !copied
	if b.old {
		return 1, err
	}
	return format.Version, err
}

// skipDamage passes over damage if the options say so.
func (b backup) skipDamage(err error) error {
	if b.Skipped == nil || !errors.Is(err, store.ErrDamaged) {
		return err
	}
	b.Skipped(err)
	return nil
}

func (b backup) saveNodeCounter(ctx context.Context) error {
	if b.meta == nil {
		return nil
	}
	lastNode, err := b.meta.LastNodeID(ctx)
	if err != nil {
		return err
	}
	return b.file.LastNode(lastNode)
}

func (b backup) saveDocument(ctx context.Context) error {
	text, err := document.Export(ctx, b.store)
	if err != nil || text == nil {
		return err
	}
	return b.file.Document(text)
}

func (b backup) saveSubscribers(ctx context.Context) error {
	if exists, err := log.MayExist(ctx, b.store, subscribers.Kind); !exists {
		return err
	}
	all, err := subscribers.Open(ctx, b.store, 0)
	if err != nil {
		return err
	}
	return all.Each(ctx, func(sub subscribers.Subscriber) error {
		return b.file.Subscriber(format.Subscriber{
			ID: sub.ID, Owner: sub.Owner, Expires: sub.Expires, Topics: sub.Topics, Issued: sub.Issued, Admin: sub.Admin, Info: sub.Info,
		})
	})
}

func (b backup) saveRevocations(ctx context.Context) error {
	return revocations.Export(ctx, b.store, b.file.Revocation)
}

func (b backup) saveHistory(ctx context.Context) error {
	if !b.old {
		return history.Export(ctx, b.store, b.file.History, b.skipDamage)
	}
	old, err := format1.Load(ctx, b.store)
	if err != nil {
		return err
	}
	return old.Export(b.file.History)
}

func (b backup) saveQueues(ctx context.Context) error {
	return queues.Export(ctx, b.store, queues.Exporter{
		Message: func(m *queues.Message) error {
			return b.file.Message(format.Message{Queue: m.Queue, Nonce: m.Nonce, Body: m.Body})
		},
		Progress: func(done, total uint64) {
			if b.Progress != nil && (done%log.PageRecords == 0 || done == total) {
				b.Progress(done, total)
			}
		},
		Deleted: b.file.DeletedQueue, Damaged: b.skipDamage,
	})
}
