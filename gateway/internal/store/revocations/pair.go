package revocations

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// pair is the main stream and its copy. A change goes to the main stream first, and a removal to the copy first. So
// when the copy has what the main stream lacks, the main stream has lost it.
type pair struct {
	main, copy stream
	store      *store.Store
	repairing  sync.Mutex
}

func openPair(ctx context.Context, s *store.Store) (p *pair, err error) {
	p = &pair{store: s}
	p.main, err = openBeside(ctx, s, mainKind, copyKind)
	if err != nil {
		return nil, err
	}
	p.copy, err = openBeside(ctx, s, copyKind, mainKind)
	return p, err
}

// openBeside opens a stream. One that has gone starts anew if the other is whole and can make up for that.
func openBeside(ctx context.Context, s *store.Store, kind, otherKind string) (stream, error) {
	exists, err := log.Exists(ctx, s, kind)
	var other contents
	if err == nil && !exists {
		other, err = readIfThere(ctx, s, otherKind)
	}
	switch name := store.StreamName(s.Prefix, kind); {
	case err != nil:
		return stream{}, err
	case other.damage != nil: // a new stream would vouch for the damaged one
		return stream{}, beyondRepair(other.damage)
	case other.whole():
		mark, err := s.OpenMark(name+store.MarkSuffix, 0)
		if err != nil {
			return stream{}, err
		}
		if mark.Value() > 0 {
			s.Logger.Error("a stream of revocations is damaged, and has gone; the other has what it held", "stream", name)
			mark.Set(0)
		}
	}
	return openStream(ctx, s, kind)
}

func beyondRepair(damage error) error {
	return fmt.Errorf("%w, and the revocations have no whole copy; to keep those that are intact, make a backup with "+
		"--skip-damaged and restore it into an empty store, then revoke the missing users again", damage)
}

// last makes one attempt to read a user's entry in each stream.
func (p *pair) last(ctx context.Context, user string) (main, copied entry, err error) {
	copied, err = p.copy.last(ctx, user) // first, or a change between the reads would look like a loss
	if err == nil {
		main, err = p.main.last(ctx, user)
	}
	return main, copied, err
}

// retry is [log.Stream.Update], which it tries once more after repairing the damage that an attempt has met.
func (p *pair) retry(ctx context.Context, attempt func(context.Context) error) error {
	if err := p.main.Update(ctx, attempt); !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if _, err := p.repair(ctx, nil); err != nil {
		return err
	}
	return p.main.Update(ctx, attempt)
}

// update stores what change makes of a user's entry. It returns once this node's list has that, with the new sequence in
// the main stream, or 0 if change declines.
func (l *List) update(ctx context.Context, user string, change func(old entry) (r Revocation, write bool)) (seq uint64, err error) {
	p := l.streams
	var replaced Revocation
	// The record is read back for the copy, which needs the time that NATS gave it.
	err = p.retry(ctx, func(ctx context.Context) error {
		for {
			main, copied, err := p.last(ctx, user)
			switch {
			case err != nil:
				return err
			// It is not written yet. Or a repair has cleared it away before it was copied, and may have put the old one back.
			case seq == 0, main.Seq < seq, main.Seq > seq && same(main.Revocation, replaced):
				old := latest(main, copied)
				r, write := change(old)
				if !write {
					return nil
				}
				replaced = old.Revocation
				seq, err = p.main.replace(ctx, replacement{main, entry{Revocation: r}})
				if err != nil {
					return err
				}
			case main.is(copied):
				return nil
			default:
				_, err = p.copy.replace(ctx, replacement{copied, main})
				return err
			}
		}
	})
	if err != nil || seq == 0 {
		return 0, err
	}
	return seq, l.CatchUp(ctx, seq)
}

// remove purges an entry, unless its user has a later one.
func (p *pair) remove(ctx context.Context, e entry) error {
	return p.retry(ctx, func(ctx context.Context) error {
		main, copied, err := p.last(ctx, e.User)
		if err != nil || !latest(main, copied).is(e) {
			return err
		}
		if err := p.copy.Purge(ctx, log.Token(e.User), copied.revision+1); err != nil {
			return err
		}
		return p.main.Purge(ctx, log.Token(e.User), main.revision+1)
	})
}
