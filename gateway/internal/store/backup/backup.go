package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/codec/backup"
)

// Backup writes everything in the store that opts name to w. Other nodes may go on writing: the file has every write
// that was acknowledged before the call.
func Backup(ctx context.Context, opts Options, w io.Writer) (backup.Summary, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return backup.Summary{}, err
	}
	if err := checkExists(ctx, opts); err != nil {
		return backup.Summary{}, err
	}
	s, err := Open(ctx, opts)
	if err != nil {
		return backup.Summary{}, err
	}
	defer s.Close()
	file, err := backup.NewWriter(w, time.Now())
	if err != nil {
		return backup.Summary{}, err
	}
	for _, part := range []func(context.Context, *backup.Writer) error{s.saveNodeCounter, s.saveDocument, s.saveSubscribers, s.saveQueues} {
		if err := part(ctx, file); err != nil {
			return backup.Summary{}, err
		}
	}
	return file.Close()
}

// checkExists keeps a mistyped directory or prefix from yielding a valid backup of nothing.
func checkExists(ctx context.Context, opts Options) error {
	name := streamName(opts.Prefix, metaKind)
	if opts.Conn == nil {
		_, err := os.Stat(filepath.Join(opts.DataDir, name+markSuffix))
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%w: %s holds no store with the prefix %q", ErrNotFound, opts.DataDir, opts.Prefix)
		}
		return err
	}
	js, err := jetstream.New(opts.Conn)
	if err != nil {
		return err
	}
	s := &Store{nc: opts.Conn}
	err = s.retry(ctx, func(ctx context.Context) error {
		_, err := js.Stream(ctx, name)
		return err
	})
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return fmt.Errorf("%w: NATS holds no store with the prefix %q", ErrNotFound, opts.Prefix)
	}
	return err
}

func (s *Store) saveNodeCounter(ctx context.Context, file *backup.Writer) error {
	var id uint64
	err := s.retry(ctx, func(ctx context.Context) (err error) {
		id, _, err = s.readNodeCounter(ctx)
		return err
	})
	if err != nil {
		return err
	}
	return file.LastNode(id)
}

func (s *Store) saveDocument(ctx context.Context, file *backup.Writer) error {
	text, err := s.ExportDocument(ctx)
	if err != nil || text == nil {
		return err
	}
	return file.Document(text)
}

func (s *Store) saveSubscribers(ctx context.Context, file *backup.Writer) error {
	subscribers, err := s.openSubscribers(ctx, keepTTL)
	if err != nil {
		return err
	}
	return subscribers.Each(ctx, func(sub Subscriber) error {
		return file.Subscriber(backup.Subscriber{ID: sub.ID, Owner: sub.Owner, Expires: sub.Expires, Topics: sub.Topics})
	})
}

func (s *Store) saveQueues(ctx context.Context, file *backup.Writer) error {
	queues, err := s.OpenQueues(ctx, 0)
	if err != nil {
		return err
	}
	return queues.Each(ctx, func(m *QueueMessage) error {
		return file.Message(backup.Message{Queue: m.Queue, Nonce: m.Nonce, Body: m.Body})
	})
}
