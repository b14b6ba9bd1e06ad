// Package backup copies every stored thing to a file and back. Package codec/backup has the file's format.
package backup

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

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
)

// Write writes everything in the store that opts name to w. Other nodes may go on writing: the file has every write
// that was acknowledged before the call.
func Write(ctx context.Context, opts store.Options, w io.Writer) (format.Summary, error) {
	opts, err := opts.WithDefaults()
	if err != nil {
		return format.Summary{}, err
	}
	if err := checkExists(ctx, opts); err != nil {
		return format.Summary{}, err
	}
	s, err := store.Open(opts)
	if err != nil {
		return format.Summary{}, err
	}
	defer s.Close()
	m, err := meta.Open(ctx, s)
	if err != nil {
		return format.Summary{}, err
	}
	lastNode, err := m.LastNodeID(ctx)
	if err != nil {
		return format.Summary{}, err
	}
	file, err := format.NewWriter(w, time.Now())
	if err != nil {
		return format.Summary{}, err
	}
	if err := file.LastNode(lastNode); err != nil {
		return format.Summary{}, err
	}
	for _, save := range []func(context.Context, *store.Store, *format.Writer) error{saveDocument, saveSubscribers, saveQueues} {
		if err := save(ctx, s, file); err != nil {
			return format.Summary{}, err
		}
	}
	return file.Close()
}

// checkExists keeps a mistyped directory or prefix from yielding a valid backup of nothing.
func checkExists(ctx context.Context, opts store.Options) error {
	name := log.StreamName(opts.Prefix, meta.Kind)
	if opts.Conn == nil {
		_, err := os.Stat(filepath.Join(opts.DataDir, name+store.MarkSuffix))
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%w: %s holds no store with the prefix %q", store.ErrNotFound, opts.DataDir, opts.Prefix)
		}
		return err
	}
	s, err := store.Open(opts)
	if err != nil {
		return err
	}
	defer s.Close()
	err = s.Retry(ctx, func(ctx context.Context) error {
		_, err := s.JetStream.Stream(ctx, name)
		return err
	})
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return fmt.Errorf("%w: NATS holds no store with the prefix %q", store.ErrNotFound, opts.Prefix)
	}
	return err
}

func saveDocument(ctx context.Context, s *store.Store, file *format.Writer) error {
	text, err := document.Export(ctx, s)
	if err != nil || text == nil {
		return err
	}
	return file.Document(text)
}

func saveSubscribers(ctx context.Context, s *store.Store, file *format.Writer) error {
	all, err := subscribers.OpenAsIs(ctx, s)
	if err != nil {
		return err
	}
	return all.Each(ctx, func(sub subscribers.Subscriber) error {
		return file.Subscriber(format.Subscriber{ID: sub.ID, Owner: sub.Owner, Expires: sub.Expires, Topics: sub.Topics})
	})
}

func saveQueues(ctx context.Context, s *store.Store, file *format.Writer) error {
	all, err := queues.Open(ctx, s, 0)
	if err != nil {
		return err
	}
	return all.Each(ctx, func(m *queues.Message) error {
		return file.Message(format.Message{Queue: m.Queue, Nonce: m.Nonce, Body: m.Body})
	})
}
