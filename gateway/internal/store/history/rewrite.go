package history

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"
)

const (
	// stepBytes is how much a rewrite holds in memory at a time.
	stepBytes = 8 << 20
	// groupPages bounds the pages of one move, which must fit in a record's directory.
	groupPages = 16
)

// rewrite is one turn of a keeper, in which it copies some extents' kept publications to new pages. Neighbours become
// one extent. If the turn fails half way, the pages that no topic has become garbage at the end of a later one.
type rewrite struct {
	*Partition
	pages *pageWriter
	turn  uint64
}

// selection says what to rewrite.
type selection struct {
	wanted func(*extent) bool
	// minGroup is the fewest neighbours that are worth it, and maxBytes ends the turn early if it is not 0.
	minGroup, maxBytes int
	tier               level
	// reserved is for a rewrite by which a full store shrinks.
	reserved bool
}

// group is neighbouring extents of one topic.
type group struct {
	topic    *topic // a copy
	extents  []extent
	contents [][]byte // nil for one that is lost
	made     []*extent
	gone     Loss
}

func (p *Partition) rewrite(ctx context.Context, what selection) (err error) {
	r := rewrite{Partition: p, pages: newPageWriter(p.streams.pages, p.history.store.MaxPayload(), &p.history.opts)}
	r.pages.tier, r.pages.reserved = what.tier, what.reserved
	r.turn, err = p.submit(ctx, []byte(keeperLane), change{kind: kindBegin})
	if err != nil {
		return err
	}
	var step []*group
	size, total := 0, 0
	groups := r.plan(what)
	for i, g := range groups {
		groups[i] = nil // or the turn would end with a second index in memory
		step = append(step, g)
		size += g.size()
		if size < stepBytes {
			continue
		}
		if err := r.step(ctx, step); err != nil {
			return errors.Join(err, r.end(ctx))
		}
		total += size
		step, size = nil, 0
		if what.maxBytes > 0 && total >= what.maxBytes {
			break
		}
	}
	return errors.Join(r.step(ctx, step), r.end(ctx))
}

// end accounts for all pages, and so also for those that an earlier turn has left behind.
func (r *rewrite) end(ctx context.Context) error {
	pages, err := r.streams.pages.State(ctx)
	if err != nil {
		return err
	}
	return r.commit(ctx, change{kind: kindEnd, turn: r.turn, offset: pages.LastSeq})
}

func (g *group) size() (size int) {
	for i := range g.extents {
		size += int(g.extents[i].size) + extentSize
	}
	return size
}

// plan returns the groups by their topics' names. Shared pages are in that order too, so a merge reads each about once.
func (r *rewrite) plan(what selection) (groups []*group) {
	most := min(groupPages, r.history.store.MaxPayload()/(16*extentSize)+1) * r.pages.size
	now := r.now()
	r.survey(func(s *state) {
		for _, t := range s.topics {
			var copied *topic
			for start := 0; start < len(t.extents); {
				end := start
				for size := 0; end < len(t.extents) && size < most && t.extents[end].level != nowhere && what.wanted(&t.extents[end]); end++ {
					size += t.extents[end].cost(0)
				}
				if end-start >= max(what.minGroup, 1) {
					if copied == nil {
						copied = new(*t)
						copied.expired = t.cutoff(now) // only that is sure, since the TTL may grow during the turn
					}
					groups = append(groups, &group{topic: copied, extents: t.extents[start:end]})
				}
				start = max(end, start+1)
			}
		}
	})
	slices.SortStableFunc(groups, func(a, b *group) int { return cmp.Compare(a.topic.name, b.topic.name) })
	return groups
}

func (r *rewrite) step(ctx context.Context, groups []*group) error {
	if err := r.read(ctx, groups); err != nil {
		return err
	}
	var scratch []Entry
	var moves []*group
	for _, g := range groups {
		parts, err := r.write(ctx, g, &scratch)
		if err != nil {
			return err
		}
		moves = append(moves, parts...)
		g.contents = nil
	}
	if err := r.pages.flush(ctx); err != nil {
		return err
	}
	changes := make([]change, len(moves))
	for i, g := range moves {
		changes[i] = g.topic.change(kindMove, g.extents[len(g.extents)-1].last)
		changes[i].turn, changes[i].first, changes[i].gone, changes[i].extents = r.turn, g.extents[0].first(), g.gone, values(g.made)
	}
	if err := r.commit(ctx, changes...); err != nil {
		return err
	}
	// Only now is it sure that a message was not gone because another keeper had no more need of it.
	for _, g := range moves {
		if len(g.made) == 1 && g.made[0].level == nowhere && r.has(g.topic.name, g.made[0]) {
			r.noteLoss(&g.extents[0])
		}
	}
	return nil
}

// read sets the groups' contents. It fetches each message once, in the store's order, and leaves the cache to clients.
func (r *rewrite) read(ctx context.Context, groups []*group) error {
	type part struct {
		extent  *extent
		content *[]byte
	}
	parts := map[message][]part{}
	for _, g := range groups {
		g.contents = make([][]byte, len(g.extents))
		for i := range g.extents {
			m := r.messageOf(&g.extents[i])
			parts[m] = append(parts[m], part{&g.extents[i], &g.contents[i]})
		}
	}
	fetches, ctx := errgroup.WithContext(ctx)
	fetches.SetLimit(fetchesAtOnce)
	for _, m := range slices.SortedFunc(maps.Keys(parts), func(a, b message) int { return cmp.Compare(a.seq, b.seq) }) {
		fetches.Go(func() error {
			body, err := r.body(m, false)
			cached := err == nil
			if !cached {
				body, err = r.fetch(ctx, m)
			}
			if err != nil && !errors.Is(err, ErrGone) {
				return err
			}
			used := 0
			for _, part := range parts[m] {
				used += int(part.extent.size)
			}
			for _, part := range parts[m] {
				*part.content, _ = part.extent.content(body) // nil stands for lost
				if !cached && used < len(body)/2 {
					*part.content = bytes.Clone(*part.content) // or a step could hold any number of pages
				}
			}
			return nil
		})
	}
	return fetches.Wait()
}

// write puts a group's kept publications in pages, and returns its moves. A lost extent stays in the index as such, so
// that readers are told. It gets a move of its own, since there may be any number of them.
func (r *rewrite) write(ctx context.Context, g *group, scratch *[]Entry) (moves []*group, err error) {
	move := &group{topic: g.topic}
	finish := func() {
		if err == nil && len(move.extents) > 0 {
			move.made, err = r.pages.cut(ctx, move.made)
			moves = append(moves, move)
		}
		move = &group{topic: g.topic}
	}
	for i, e := range g.extents {
		entries, ok := e.decode((*scratch)[:0], g.contents[i])
		*scratch = entries
		if !ok || len(entries) == 0 {
			finish()
			lost := &extent{last: e.last, serial: e.serial, time: e.time, span: e.span, level: nowhere}
			moves = append(moves, &group{topic: g.topic, extents: g.extents[i : i+1], made: []*extent{lost}})
			continue
		}
		move.extents = g.extents[i-len(move.extents) : i+1]
		kept, gone := g.topic.sift(entries, g.topic.expired)
		move.gone = move.gone.orLater(gone)
		for j := 0; j < len(kept) && err == nil; j++ {
			move.made, err = r.pages.add(ctx, move.made, kept[j])
		}
	}
	finish()
	return moves, err
}
