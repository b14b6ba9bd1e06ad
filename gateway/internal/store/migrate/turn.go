package migrate

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// turnNote holds the tag of the node whose turn it is, and a text that changes while that node lives. Once the new
	// history is whole, it holds copied.
	turnNote = "migration"
	copied   = "copied"

	renewInterval = time.Second
	// patience is how long the note may stay the same before another node takes over.
	patience     = 5 * time.Second
	lookInterval = 100 * time.Millisecond
)

var errOvertaken = errors.New("another node has taken over the migration")

// A turn is one node's attempt to copy the history. Time decides only when another node may begin: each step that could
// harm a later attempt comes after a check of the note.
type turn struct {
	meta *meta.Meta
	tag  string
}

// awaitTurn returns nil once the history has been copied. It takes over from a node that is silent for the given time.
func awaitTurn(ctx context.Context, m *meta.Meta, silence time.Duration) (*turn, error) {
	t := &turn{meta: m, tag: rand.Text()}
	var seen []byte
	for seenAt := time.Now(); ctx.Err() == nil; wait.Sleep(ctx, lookInterval) {
		note, err := m.Note(ctx, turnNote)
		if err != nil || string(note) == copied {
			return nil, err
		}
		if !bytes.Equal(note, seen) {
			seen, seenAt = note, time.Now()
		}
		if len(note) > 0 && time.Since(seenAt) < silence {
			continue
		}
		err = t.replace(ctx, t.tag, func(old []byte) bool { return bytes.Equal(old, seen) || t.owns(old) })
		if !errors.Is(err, errOvertaken) {
			return t, err
		}
	}
	return nil, ctx.Err()
}

func (t *turn) owns(note []byte) bool { return bytes.HasPrefix(note, []byte(t.tag)) }

func (t *turn) replace(ctx context.Context, text string, expected func(old []byte) bool) error {
	replaced := false
	err := t.meta.UpdateVitalNote(ctx, turnNote, func(old []byte) []byte {
		replaced = expected(old)
		if !replaced {
			return old
		}
		return []byte(text)
	})
	if err == nil && !replaced {
		return errOvertaken
	}
	return err
}

// confirm fails with errOvertaken unless it is still this node's turn. It only reads, since the copy may have filled the store.
func (t *turn) confirm(ctx context.Context) error {
	note, err := t.meta.CurrentNote(ctx, turnNote)
	if err == nil && !t.owns(note) {
		return errOvertaken
	}
	return err
}

// keep renews the turn until it is lost, or ctx ends.
func (t *turn) keep(ctx context.Context) {
	for wait.Sleep(ctx, renewInterval) {
		if errors.Is(t.replace(ctx, t.tag+rand.Text(), t.owns), errOvertaken) {
			return
		}
	}
}

// finish makes this node's copy the store's history.
func (t *turn) finish(ctx context.Context) error { return t.replace(ctx, copied, t.owns) }
