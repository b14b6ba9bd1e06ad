package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Claim is one call's sole right to publish under its key. It belongs to one goroutine.
type Claim struct {
	keys  *Keys
	owner uint64
	parts []*Part
}

// take claims those of parts that have something left to publish. It reads only if the key turns out to be known.
func (c *Claim) take(ctx context.Context, parts []*Part, deadline time.Time) error {
	for attempt := range wait.Backoff(ctx, time.Millisecond/4, 100*time.Millisecond) {
		due, err := c.unclaimed(parts)
		if err == nil {
			err = c.write(ctx, due, func(p *Part) record { return record{owner: c.owner, sent: p.known.sent, sum: p.known.sum} })
		}
		if !errors.Is(err, store.ErrConflict) && !errors.Is(err, errInUse) {
			return err
		}
		if attempt > 0 && time.Now().After(deadline) {
			return errInUse
		}
		if err := c.read(ctx, parts); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// unclaimed judges parts by their known records, and returns those that are yet to be claimed.
func (c *Claim) unclaimed(parts []*Part) (due []*Part, err error) {
	for _, p := range parts {
		r := p.known
		if r.sent > p.Len() || r.sum != p.sumOf(r.sent) {
			return nil, fmt.Errorf("%w %q", ErrReused, p.Topic)
		}
		p.Sent = max(p.Sent, r.sent)
		switch {
		case r.sent == p.Len() || r.owner == c.owner:
		case r.owner == 0:
			due = append(due, p)
		case r.age > abandonedAfter:
			return nil, ErrAbandoned
		default:
			err = errInUse
		}
	}
	return due, err
}

// Release stores each part's Sent, and lets other calls go on. If the store is slow or away, that goes on in the
// background. The caller must not change the parts afterwards.
func (c *Claim) Release() {
	released := make(chan struct{})
	go func() {
		defer c.keys.claims.Release(1)
		defer close(released)
		for group := range slices.Chunk(c.parts, log.MaxBatch) {
			c.release(c.keys.ctx, group)
		}
	}()
	select {
	case <-released:
	case <-time.After(releaseTimeout):
	}
}

// release also writes over the record that an unanswered claim was to replace, so that the claim cannot arrive later.
func (c *Claim) release(ctx context.Context, parts []*Part) {
	for range wait.Backoff(ctx, time.Millisecond, time.Second) {
		held := slices.DeleteFunc(slices.Clone(parts), func(p *Part) bool { return !p.held })
		err := c.write(ctx, held, func(p *Part) record { return record{sent: p.Sent, sum: p.sumOf(p.Sent)} })
		if err == nil {
			return
		}
		_ = c.read(ctx, held) // the next write fails too
	}
}

// write replaces the known records of parts.
func (c *Claim) write(ctx context.Context, parts []*Part, next func(*Part) record) error {
	if len(parts) == 0 {
		return nil
	}
	records := make([]record, len(parts))
	for i, p := range parts {
		records[i] = next(p)
		records[i].revision = p.known.revision
		p.base = max(p.base, p.known.revision)
	}
	first, err := c.keys.table.swap(ctx, idsOf(parts), records)
	for i, p := range parts {
		p.held = p.held || err == nil || store.MayBeStored(err)
		if err == nil {
			p.known = records[i]
			p.known.revision = first + uint64(i)
		}
	}
	return err
}

// read brings the known records of parts up to date.
func (c *Claim) read(ctx context.Context, parts []*Part) error {
	records, err := c.keys.table.get(ctx, idsOf(parts))
	if err != nil {
		return err
	}
	for _, p := range parts {
		p.known = records[p.id]
		if p.known.revision > p.base { // so no write of this claim can still arrive
			p.held = p.known.owner == c.owner
		}
	}
	return nil
}

func idsOf(parts []*Part) []id {
	ids := make([]id, len(parts))
	for i, p := range parts {
		ids[i] = p.id
	}
	return ids
}
