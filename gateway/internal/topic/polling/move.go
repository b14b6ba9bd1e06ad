package polling

import (
	"context"
	"errors"
	"hash/crc32"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
)

const (
	// movesAtOnce is how many mailboxes change their owner side by side.
	movesAtOnce = 32
	// largeMovesAtOnce is how many of those may have several pages. Heartbeats queue
	// behind the pages, and a mailbox's requests wait for the whole of its move.
	largeMovesAtOnce = 4
)

// inParallel calls fn for each item, movesAtOnce at a time.
func inParallel[T any](items []T, fn func(T)) {
	var group sync.WaitGroup
	for part := range slices.Chunk(items, len(items)/movesAtOnce+1) {
		group.Go(func() {
			for _, item := range part {
				fn(item)
			}
		})
	}
	group.Wait()
}

// successor picks among the nodes that are staying the one for a subscriber, so that
// nodes agree without talking.
func (o *Registry) successor(id string) (node uint64, ok bool) {
	if o.Cluster == nil {
		return o.node, true
	}
	nodes := slices.DeleteFunc(o.Cluster.Nodes(), func(n cluster.Node) bool { return n.Draining })
	if len(nodes) == 0 {
		return 0, false
	}
	return nodes[crc32.ChecksumIEEE([]byte(id))%uint32(len(nodes))].ID, true
}

// adopt makes this node the owner of a subscriber whose mailbox was lost.
func (o *Registry) adopt(record subscribers.Subscriber) error {
	return o.open(record, func(b *mailbox) error {
		b.Gap()
		if o.Cluster == nil {
			return nil
		}
		err := b.save()
		o.Hub.Sync()
		return err
	})
}

// adoptOrphans adopts this node's share of the orphaned subscribers, so that
// they collect messages again without a request. It also drops the mailboxes
// that others adopted while they took this node for dead.
func (o *Registry) adoptOrphans(ctx context.Context) error {
	var orphans []subscribers.Subscriber
	err := o.records.Each(ctx, func(record subscribers.Subscriber) error {
		if b := o.find(record.ID); b != nil {
			b.yieldTo(record)
		} else if successor, _ := o.successor(record.ID); successor == o.node && o.orphaned(record) && !expired(record.Expires) {
			orphans = append(orphans, record)
		}
		return nil
	})
	inParallel(orphans, func(record subscribers.Subscriber) {
		switch err := o.adopt(record); {
		case errors.Is(err, o.limits.QueueBytes):
			o.noteChange() // to try again
		case err != nil && !errors.Is(err, errMoved) && ctx.Err() == nil:
			o.log.Warn("a polling subscriber could not be restored", "cause", err)
		}
	})
	return err
}

func (b *mailbox) yieldTo(record subscribers.Subscriber) {
	b.op.Lock()
	defer b.op.Unlock()
	if o := b.registry; o.Cluster != nil && record.Node != o.node && record.Revision > b.revision {
		b.remove()
	}
}

// HandOver moves every mailbox, with its unread messages, to the nodes that
// are staying. Requests wait meanwhile.
func (o *Registry) HandOver(ctx context.Context) {
	if o.Cluster == nil {
		return
	}
	o.leaving.Store(true)
	largeMoves := make(chan struct{}, largeMovesAtOnce)
	inParallel(o.all(), func(b *mailbox) {
		if b.large() {
			largeMoves <- struct{}{}
			defer func() { <-largeMoves }()
		}
		successor, ok := o.successor(b.id)
		if !ok || ctx.Err() != nil || !b.setClosed(true) {
			return
		}
		if _, err := o.ask(ctx, successor, request{Op: opTake, Caller: Caller{ID: b.id}}); err != nil {
			o.log.Warn("a polling subscriber could not be handed over", "cause", err)
			b.Gap() // it may have stopped listening already
			b.setClosed(false)
			return
		}
		b.op.Lock()
		defer b.op.Unlock()
		b.remove()
	})
}

// large reports whether b would take several pages, in which encoding may double its size.
func (b *mailbox) large() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return 2*b.bytes > pageSize
}

// setClosed waits for the request in progress, and reports whether it changed anything.
func (b *mailbox) setClosed(closed bool) (changed bool) {
	b.op.Lock()
	defer b.op.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	changed, b.closed = b.closed != closed, closed
	return changed
}

// contents is a page of a mailbox on its way to the next owner.
type contents struct {
	Entries        []entry
	More           bool
	LastID, Cursor uint64
	Loss           loss
	Reader         readerKey
}

// surrender returns the entries after an id. The successor has subscribed by now, so
// once this node has heard all that was published before, it can stop listening.
func (b *mailbox) surrender(after uint64) *contents {
	if after == 0 {
		b.registry.Hub.Sync()
		b.registry.Hub.Close(&b.client)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	page, size := &contents{LastID: b.lastID, Cursor: b.cursor, Reader: b.reader}, 0
	if b.loss != nil {
		page.Loss = *b.loss
	}
	for _, e := range b.entries {
		if e.ID <= after {
			continue
		}
		if size += 2 * e.weight(); size > pageSize && len(page.Entries) > 0 {
			page.More = true
			break
		}
		page.Entries = append(page.Entries, e)
	}
	return page
}

// take is the successor's side of HandOver. A repeat waits for the outcome of the first.
func (o *Registry) take(from uint64, id string) error {
	ctx, cancel := o.storeCall()
	defer cancel()
	record, err := o.records.Get(ctx, id)
	if err != nil {
		return err
	}
	err = o.open(record, func(b *mailbox) error { return b.fetchFrom(from) })
	if b := o.find(id); errors.Is(err, errMoved) && b != nil && b.settled() {
		return nil
	}
	return err
}

// settled waits for the request in progress, and reports whether the mailbox takes more.
func (b *mailbox) settled() bool {
	b.op.Lock()
	defer b.op.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	return !b.closed
}

// fetchFrom fills a new mailbox from its old owner, for as long as that node is there.
func (b *mailbox) fetchFrom(owner uint64) error {
	o := b.registry
	o.Hub.Sync()
	old := &contents{More: true}
	for after := uint64(0); old.More; {
		a, err := o.ask(o.ctx, owner, request{Op: opSurrender, Caller: Caller{ID: b.id}, After: after})
		if err != nil {
			return err
		}
		a.Contents.Entries = append(old.Entries, a.Contents.Entries...)
		if old = a.Contents; old.More {
			after = old.Entries[len(old.Entries)-1].ID
		}
	}
	o.Hub.Sync() // whatever both owners got has now arrived here too
	b.inherit(old)
	return b.save()
}

// inherit puts the old owner's entries before this one's, and drops the repeats.
func (b *mailbox) inherit(old *contents) {
	type key struct{ origin, serial uint64 }
	b.mu.Lock()
	defer b.mu.Unlock()
	newer := slices.Clone(b.entries)
	b.discard(func(entry) bool { return true })
	b.lastID, b.cursor, b.reader = old.LastID, old.Cursor, old.Reader
	b.lose(old.Loss.UpTo, old.Loss.Notice)
	had := map[key]bool{}
	for _, e := range old.Entries {
		if b.add(e); e.Publication != nil && e.Publication.Serial != 0 {
			had[key{e.Publication.Origin, e.Publication.Serial}] = true
		}
	}
	for _, e := range newer {
		if !had[key{e.Publication.Origin, e.Publication.Serial}] {
			b.lastID++
			b.add(entry{b.lastID, e.Publication})
		}
	}
}
