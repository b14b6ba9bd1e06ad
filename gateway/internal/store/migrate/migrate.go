// Package migrate brings a store of format 1 up to format 2. The two differ only in the history.
//
// The steps, of which each may be repeated after a kill:
//
//  1. One node copies the old history into the new streams. The earlier release can still use the store.
//  2. It fences the old log at the record where its copy ends. From here on there is no way back.
//  3. It notes that the copy is whole, after which no node copies again.
//  4. Any node empties the old streams, and raises the store's format version.
//
// No node serves before the last step.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history/format1"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// A node of format 1 sends a heartbeat twice a second, which starts with a version of the cluster protocol up to oldWire.
	oldWire    = 2
	listenTime = 2 * time.Second
)

// ErrOldNodes refuses a migration while the earlier release is running.
var ErrOldNodes = errors.New("nodes of an earlier release are running on this store: stop them all, then start this node again")

type migration struct {
	store    *store.Store
	meta     *meta.Meta
	history  history.Options
	heardOld atomic.Bool
}

// Run returns once the store has this binary's format. Any number of nodes may call it at once. The new history is
// built with opts.
func Run(ctx context.Context, s *store.Store, m *meta.Meta, opts history.Options) error {
	if !m.Outdated() {
		return s.RaiseFormat() // the directory may have been made for another prefix
	}
	start := time.Now()
	if err := (&migration{store: s, meta: m, history: opts}).run(ctx); err != nil {
		return fmt.Errorf("migrate the store to format %d: %w", store.FormatVersion, err)
	}
	s.Logger.Info("migrated the store", "format", store.FormatVersion, "took", time.Since(start).Round(time.Millisecond))
	return nil
}

// Copied reports whether the store's history is in the streams of this binary's format.
func Copied(ctx context.Context, m *meta.Meta) (bool, error) {
	if !m.Outdated() {
		return true, nil
	}
	note, err := m.Note(ctx, turnNote)
	return string(note) == copied, err
}

func (m *migration) run(ctx context.Context) error {
	s := m.store
	if s.Shared() {
		defer m.listenForOldNodes()()
		wait.Sleep(ctx, listenTime)
	}
	if m.heardOld.Load() {
		return ErrOldNodes
	}
	s.Logger.Info("migrating the store", "format", store.FormatVersion)
	old, err := format1.Open(ctx, s)
	if err == nil && old != nil {
		err = m.copyOnce(ctx, old)
	}
	if err != nil {
		return withRemedy(err)
	}
	if err := s.RaiseFormat(); err != nil {
		return err
	}
	if old != nil {
		if err := old.Retire(ctx); err != nil {
			return err
		}
	}
	return m.meta.RaiseFormat(ctx)
}

// listenForOldNodes only spares the operator a mistake. It is the fence that stops a node which cannot be heard.
func (m *migration) listenForOldNodes() (stop func()) {
	const maxPending = 1024
	return m.store.Subscribe(m.store.Prefix+".cluster.all", maxPending, func(msg *nats.Msg) {
		if len(msg.Data) > 0 && msg.Data[0] <= oldWire {
			m.heardOld.Store(true)
		}
	})
}

func withRemedy(err error) error {
	switch {
	case errors.Is(err, format1.ErrWritten):
		return fmt.Errorf("%w; %w", err, ErrOldNodes)
	case errors.Is(err, store.ErrFull):
		return fmt.Errorf("%w; it needs room for a second copy of the history, so make room and start this node again", err)
	case errors.Is(err, store.ErrDamaged):
		return fmt.Errorf("%w; to keep all that is intact, make a backup with --skip-damaged and restore it into an empty store", err)
	}
	return err
}

// copyOnce returns when this node or another has copied the history.
func (m *migration) copyOnce(ctx context.Context, old *format1.Streams) error {
	silence := patience
	if !m.store.Shared() {
		silence = 0 // the directory's lock shows that the last node has gone
	}
	for {
		t, err := awaitTurn(ctx, m.meta, silence)
		if err != nil || t == nil {
			return err
		}
		err = m.takeTurn(ctx, t, old)
		switch {
		case errors.Is(err, store.ErrConflict): // a node that has been overtaken was still writing
		case err == nil || !errors.Is(t.confirm(ctx), errOvertaken): // if this one has been, it can meet any error
			return err
		}
	}
}

func (m *migration) takeTurn(ctx context.Context, t *turn, old *format1.Streams) error {
	ctx, stop := context.WithCancel(ctx)
	var keeper sync.WaitGroup
	keeper.Go(func() {
		defer stop()
		t.keep(ctx)
	})
	defer keeper.Wait()
	defer stop()

	h, err := old.Load(ctx)
	if err != nil {
		return err
	}
	err = m.build(ctx, t, h, old.Log.Now())
	if err == nil && m.heardOld.Load() {
		err = ErrOldNodes
	}
	if err == nil {
		err = old.Fence(ctx, h.Position)
	}
	if err != nil {
		_ = m.discard(ctx, t) // gives the earlier release its room back; the next attempt does so too
		return err
	}
	return t.finish(ctx)
}
