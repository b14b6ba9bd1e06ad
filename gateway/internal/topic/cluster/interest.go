package cluster

import (
	"hash/crc32"
	"hash/maphash"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// A node sends another only the publications that it wants. So whenever it learns
// of a want, the other may have missed some: a new epoch starts with no wants, and
// a late node learns of a subscription after that was confirmed. Each want
// therefore carries the serial up to which its sender is complete, and the answer
// says whether the name has been published on since.

// buckets is how finely publishing is remembered. Topics share buckets by hash. So
// a subscriber may be interrupted for a loss on another topic, but no loss goes unnoticed.
const buckets = 1 << 16

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func bucketOf(topic []byte) uint32 { return crc32.Checksum(topic, castagnoli) % buckets }

// wants is the names that another node has subscribers for.
type wants struct {
	topics   map[uint64]struct{} // by hash, which takes a third of the memory of the names
	patterns glob.Index[struct{}]
	change   uint64 // that node's Cluster.changes in its latest want
	listed   bool   // the first list of this epoch is whole, and publications may flow
}

func (c *Cluster) hashOf(topic []byte) uint64 { return maphash.Bytes(c.seed, topic) }

func (w *wants) hasTopic(hash uint64) bool {
	_, has := w.topics[hash]
	return has
}

func (w *wants) hasPatternFor(topic []byte) (has bool) {
	if w.patterns.Len() > 0 {
		w.patterns.Each(string(topic), func(struct{}) { has = true })
	}
	return has
}

// wantFilter counts the wants of all nodes. Publishers read it without a lock, and skip copying what nobody can want.
type wantFilter struct {
	topics   [1 << 17]atomic.Int32 // by hash
	patterns atomic.Int32
}

func (f *wantFilter) slot(hash uint64) *atomic.Int32 { return &f.topics[hash%uint64(len(f.topics))] }

func (f *wantFilter) mayHave(hash uint64) bool {
	return f.patterns.Load() > 0 || f.slot(hash).Load() > 0
}

// forget takes out all of one node's wants.
func (f *wantFilter) forget(w *wants) {
	for hash := range w.topics {
		f.slot(hash).Add(-1)
	}
	f.patterns.Add(-int32(w.patterns.Len()))
}

func (f fields) name(name shard.Name) fields { return f.text(name.Text).flag(name.Pattern) }

// Interest implements hub.Cluster.
func (c *Cluster) Interest(name shard.Name, present bool) {
	c.lock()
	defer c.unlock()
	c.changes++
	if name.Pattern {
		c.patterns = with(c.patterns, name.Text, struct{}{}, present)
	} else {
		c.rosters.set(name.Text, present, c.changes)
	}
	for _, n := range c.alive {
		if present {
			c.writeWant(n, name)
		} else {
			c.write(n, c.record(recordUnwant).name(name))
		}
	}
}

func (c *Cluster) writeWant(n *node, name shard.Name) {
	c.write(n, c.record(recordWant).name(name).number(c.changes).number(n.complete.Load()))
}

// listWants starts an epoch. It releases the lock between stripes, so that it
// holds up no loop for long.
func (c *Cluster) listWants(n *node) {
	for i := range c.rosters {
		c.lock()
		for topic := range c.rosters[i].topics {
			c.writeWant(n, shard.Name{Text: topic})
		}
		c.unlock()
	}
	c.lock()
	defer c.unlock()
	for pattern := range c.patterns {
		c.writeWant(n, shard.Name{Text: pattern, Pattern: true})
	}
	c.write(n, c.record(recordWantsListed).number(n.complete.Load()))
}

func (c *Cluster) receiveWant(n *node, r *varint.Reader) {
	name, pattern, change, complete := r.Bytes(), r.Flag(), r.Number(), r.Number()
	w := &n.wants
	w.change = change
	var lastUse uint64
	if pattern {
		c.wantPattern(w, string(name))
		lastUse = c.serial
	} else {
		c.wantTopic(w, c.hashOf(name))
		lastUse = c.published[bucketOf(name)]
		c.writeRoster(n, name)
	}
	if w.listed && lastUse > complete {
		c.write(n, c.record(recordMissed).bytes(name).flag(pattern))
	}
}

// wantTopic counts a want in the filter first. The publications that did not see it there have no body, and are
// collected before the want takes effect.
func (c *Cluster) wantTopic(w *wants, hash uint64) {
	if !w.hasTopic(hash) {
		c.wanted.slot(hash).Add(1)
		c.collect()
		w.topics = with(w.topics, hash, struct{}{}, true)
	}
}

// wantPattern is like wantTopic.
func (c *Cluster) wantPattern(w *wants, pattern string) {
	expected := w.patterns.Len() + 1
	c.wanted.patterns.Add(1)
	c.collect()
	_ = w.patterns.Add(pattern, struct{}{})                   // the other node has checked it
	c.wanted.patterns.Add(int32(w.patterns.Len() - expected)) // it may have been there
}

func (c *Cluster) receiveUnwant(n *node, r *varint.Reader) {
	name, pattern := r.Bytes(), r.Flag()
	w, hash, patterns := &n.wants, c.hashOf(name), n.wants.patterns.Len()
	if pattern {
		w.patterns.Remove(string(name))
		c.wanted.patterns.Add(int32(w.patterns.Len() - patterns))
	} else if w.hasTopic(hash) {
		w.topics = with(w.topics, hash, struct{}{}, false)
		c.wanted.slot(hash).Add(-1)
	}
}

// receiveWantsListed tells a node what it has missed before this epoch: one bit for
// each bucket, set if this node has published there since the node was complete.
func (c *Cluster) receiveWantsListed(n *node, complete uint64) {
	var used []byte
	if c.serial > complete {
		used = make([]byte, buckets/8)
		for bucket, serial := range &c.published {
			if serial > complete {
				used[bucket/8] |= 1 << (bucket % 8)
			}
		}
	}
	n.wants.listed = true
	c.write(n, c.record(recordReady).number(c.serial).bytes(used))
}

func (c *Cluster) receiveReady(n *node, r *varint.Reader) {
	serial, used := r.Number(), r.Bytes()
	c.lock()
	n.ready = true
	n.updateBehind()
	serving := c.phase == phaseServing
	c.unlock()

	c.dropMembers(n.id, n.link.Epoch()) // those that its rosters no longer have
	if serving && len(used) == buckets/8 {
		c.log.Warn("messages from a node may have been missed; interrupting their subscribers", "node", n.id)
		for _, name := range c.hub.Names() {
			if bucket := bucketOf([]byte(name.Text)); name.Pattern || used[bucket/8]&(1<<(bucket%8)) != 0 {
				c.hub.InterruptRelayed(name)
			}
		}
	}
	n.advance(serial)
}

// receiveMissed interrupts a name's subscribers only if Sync did not wait for the node.
// Otherwise their subscription is not confirmed yet, so they have missed nothing.
func (c *Cluster) receiveMissed(n *node, r *varint.Reader) {
	if name := (shard.Name{Text: r.Text(), Pattern: r.Flag()}); n.behind.Load() {
		c.hub.InterruptRelayed(name)
	}
}
