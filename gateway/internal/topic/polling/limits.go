package polling

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// What a mailbox may hold, and what goes when there is too much. mailbox.mu is held.

// charge counts an entry in (+1) or out (-1). A publication weighs in full in
// each mailbox and on its user's account, and once in the total, since the mailboxes share it.
func (b *mailbox) charge(e entry, sign int) {
	o, before := b.registry, b.bytes
	b.bytes += sign * e.weight()
	if before == 0 || b.bytes == 0 {
		o.filled.Add(int64(sign))
	}
	b.client.Account().Add(limit.Mailboxes, sign*e.weight())
	memory := entryWeight + e.Run.Hold(sign)
	o.bytes.Add(int64(sign * memory))
}

func (b *mailbox) add(e entry) {
	if n := len(b.entries); n == cap(b.entries) && n >= 32 {
		// A topic's mailboxes fill in step. If all grew by the same rule, one publication would copy them all.
		b.entries = append(make([]entry, 0, n+n/2+rand.IntN(n)), b.entries...)
	}
	b.entries = append(b.entries, e)
	b.charge(e, +1)
	b.trim()
	if b.overShare() != nil { // the user's other mailboxes are the large ones
		b.registry.userOverShare.Store(true)
	}
	b.registry.relieve()
}

func (o *Registry) relieve() {
	if (o.crowded() || o.userOverShare.Load()) && o.trimming.CompareAndSwap(false, true) {
		o.spawn(o.trimAll)
	}
}

func (o *Registry) crowded() bool { return o.bytes.Load() > int64(o.limits.TotalPendingBytes.Max) }

// trimAll trims every mailbox, including those that grew before the total limit was reached.
func (o *Registry) trimAll() {
	o.userOverShare.Store(false)
	for _, b := range o.all() {
		b.mu.Lock()
		b.trim()
		if b.lostAfter(b.cursor) {
			b.alert()
		}
		b.mu.Unlock()
	}
	time.Sleep(10 * time.Millisecond) // a flood must not keep a core walking the mailboxes
	o.trimming.Store(false)
	o.relieve()
}

// trim drops the oldest messages until the mailbox is within its limits.
func (b *mailbox) trim() {
	for len(b.entries) > 0 {
		read := b.entries[0].ID <= b.cursor
		switch over := b.over(read); {
		case over == nil:
			return
		case read:
			b.dropOldest(noticeNoReplay)
		case !b.lostAfter(b.cursor): // the first loss since the client last read
			b.dropOldest("the mailbox overflowed, and messages were lost: " + over.Refuse().Error())
		default:
			b.dropOldest(b.loss.Notice)
		}
	}
}

// over returns the limit that the mailbox is over, if any. What is kept only
// for a replay gets less room.
func (b *mailbox) over(replay bool) *limit.Limit {
	o := b.registry
	own, all := o.limits.PendingBytes.Max, int64(o.limits.TotalPendingBytes.Max)
	switch {
	case b.bytes > own && len(b.entries) > 1, replay && b.bytes > replayBytes:
		return o.limits.PendingBytes
	case replay && o.bytes.Load() > all/2, o.crowded() && int64(b.bytes) > all/max(o.filled.Load(), 1):
		return o.limits.TotalPendingBytes
	}
	share, account := b.overShare(), b.client.Account()
	if share != nil && (replay || b.bytes > account.Share(int(all))/max(account.Held(limit.PollingIDs), 1)) {
		return share
	}
	return nil
}

// overShare returns the limit that all mailboxes of b's user together are over, if any.
func (b *mailbox) overShare() *limit.Limit {
	return b.client.Account().Over(limit.Mailboxes, 0, b.registry.limits.TotalPendingBytes.Max)
}

func (b *mailbox) dropOldest(notice string) {
	oldest := b.entries[0]
	b.entries[0], b.aged = entry{}, max(b.aged-1, 0)
	b.entries = b.entries[1:]
	if len(b.entries) == 0 {
		b.entries = nil
	}
	b.charge(oldest, -1)
	if !b.lostAfter(oldest.before()) {
		b.lose(oldest.ID, notice)
	}
}

// discard removes the entries that nobody will ask for.
func (b *mailbox) discard(unwanted func(entry) bool) {
	b.aged = 0 // the rest is kept one period longer
	b.entries = slices.DeleteFunc(b.entries, func(e entry) bool {
		gone := unwanted(e)
		if gone {
			b.charge(e, -1)
		}
		return gone
	})
	if len(b.entries) == 0 {
		b.entries = nil
	}
}

// discardPublications is discard for single publications. The others of the same run keep their ids.
func (b *mailbox) discardPublications(unwanted func(*hub.Publication) bool) {
	touched := func(e entry) bool { return slices.ContainsFunc(e.Run.Publications, unwanted) }
	var kept []entry
	for _, e := range b.entries {
		if !touched(e) {
			continue
		}
		for i, p := range e.Run.Publications {
			if !unwanted(p) {
				kept = append(kept, entry{e.before() + 1 + uint64(i), hub.NewRun(p)})
			}
		}
	}
	b.discard(touched)
	for _, e := range kept {
		b.charge(e, +1)
	}
	b.entries = append(b.entries, kept...)
	slices.SortFunc(b.entries, func(x, y entry) int { return cmp.Compare(x.ID, y.ID) })
}
