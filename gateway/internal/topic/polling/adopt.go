package polling

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"

	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// candidates returns the nodes that can take a mailbox.
func (o *Registry) candidates() []uint64 {
	if o.Cluster == nil {
		return []uint64{o.node}
	}
	nodes, _ := o.Cluster.Providers(cluster.ServicePolling)
	return nodes
}

// successor picks the candidate for a subscriber, so that nodes agree without talking.
func successor(candidates []uint64, id string) (node uint64, ok bool) {
	if len(candidates) == 0 {
		return 0, false
	}
	return candidates[crc32.ChecksumIEEE([]byte(id))%uint32(len(candidates))], true
}

// orphaned reports whether a record, whose mailbox is not on this node, has lost its
// owner. If certain is false, the owner may still be running behind a partition.
func (o *Registry) orphaned(record subscribers.Subscriber) (orphaned, certain bool) {
	if o.Cluster == nil || record.Node == o.node {
		return true, true
	}
	return o.Cluster.Gone(record.Node)
}

// mayAdopt reports whether a request may adopt the record now. since keeps, from
// one try to the next, when the request first found the record orphaned.
func (o *Registry) mayAdopt(record subscribers.Subscriber, since *time.Duration) bool {
	orphaned, certain := o.orphaned(record)
	if !orphaned || o.leaving.Load() {
		*since = 0
		return false
	}
	if *since == 0 {
		*since = o.now()
	}
	return certain || o.now()-*since > adoptionDelay
}

// adopt makes this node the owner of a subscriber whose mailbox was lost.
func (o *Registry) adopt(record subscribers.Subscriber) error {
	return o.open(record, 0, func(b *mailbox) error {
		b.Gap() // first, so that no message comes before the notice
		if err := b.join(b.topics, hub.SubscribeOptions{}); err != nil || o.Cluster == nil {
			return err
		}
		return b.claim(record.Node)
	})
}

// claim stores this node as the owner in place of former. That one may have come back while
// the write was under way, and served messages that were collected here too. If it confirms
// that it has stopped, those are dropped. But the mailbox may also be on a node that is out of
// reach, so the client is always warned of repeats. op is held.
func (b *mailbox) claim(former uint64) error {
	o := b.registry
	if err := b.save(); err != nil {
		return err
	}
	yield := request{Op: opYield, ID: b.id, Move: &move{Revision: b.revision}}
	_, err := o.Cluster.Ask(o.ctx, former, cluster.ServicePolling, encode(&yield, nil))
	if err != nil {
		// former may only be late. And after a claim that was stored late, the record names the wrong node.
		for _, node := range o.Cluster.Nodes() {
			o.tell(node.ID, yield)
		}
	}
	o.Hub.Sync()
	o.Hub.Fill(&b.client)

	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil {
		b.discard(func(e entry) bool { return e.Run != gapMark })
	}
	ensure(&b.loss).AdoptedAt = b.cursor + 1
	return nil
}

// adoptIfNamed opens a mailbox that is not here although its record names this node, as
// when a write is stored after this node has given up on it. It never returns nil.
func (o *Registry) adoptIfNamed(id string) error {
	if record, err := o.lookUp(id, false); err == nil && record.Revision != 0 && record.Node == o.node && !o.leaving.Load() {
		return cmp.Or(o.adopt(record), errRetry)
	}
	return errRetry
}

// yieldTo removes the mailbox if a record shows that another node has taken it.
func (b *mailbox) yieldTo(record subscribers.Subscriber) (removed bool) {
	if o := b.registry; o.Cluster == nil || record.Revision == 0 || record.Node == o.node {
		return false
	}
	b.op.Lock()
	defer b.op.Unlock()
	if record.Revision <= b.revision {
		return false
	}
	b.remove()
	return true
}

// noteRejoin has the mailboxes' owners checked again. It is called when a partition
// ends, because other nodes may have adopted this one's mailboxes meanwhile.
func (o *Registry) noteRejoin() {
	o.rejoins.Add(1)
	o.noteChange()
}

// ownershipChecked reports whether reconcile has run since the last partition.
func (o *Registry) ownershipChecked() bool { return o.reconciled.Load() == o.rejoins.Load() }

// reconcile compares the mailboxes with the store. It drops those that other nodes
// have taken, and adopts this node's share of the orphans, so that they collect
// messages again without a request.
func (o *Registry) reconcile(ctx context.Context) error {
	var orphans []subscribers.Subscriber
	var doubtful bool
	rejoins, candidates := o.rejoins.Load(), o.candidates()
	err := o.records.Each(ctx, func(record subscribers.Subscriber) error {
		if b := o.find(record.ID); b != nil && !b.yieldTo(record) {
			return nil
		}
		node, _ := successor(candidates, record.ID)
		if orphaned, certain := o.orphaned(record); orphaned && node == o.node && !o.expired(record.Expires) {
			orphans, doubtful = append(orphans, record), doubtful || !certain
		}
		return nil
	})
	if err == nil {
		o.reconciled.Store(rejoins)
	}
	if doubtful {
		wait.Sleep(ctx, adoptionDelay)
	}
	inParallel(orphans, func(record subscribers.Subscriber) {
		if orphaned, _ := o.orphaned(record); !orphaned || o.leaving.Load() {
			return
		}
		switch err := o.adopt(record); {
		case errors.Is(err, o.limits.QueueBytes):
			o.noteChange() // to try again
		case err != nil && !errors.Is(err, errRetry) && ctx.Err() == nil:
			o.log.Warn("a polling subscriber could not be restored", "cause", err)
		}
	})
	return err
}
