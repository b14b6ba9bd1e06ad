package history

import (
	"cmp"
	"container/heap"
	"context"
	"slices"
)

const (
	// A full pool is brought a 16th below its size, so that the topics need not be searched for each publication.
	poolSlack = 16
	// Topics without publications may take a quarter of a full pool, and maxEmptyBytes of any.
	emptyShare    = 4
	maxEmptyBytes = 64 << 20
)

// victim is a topic from which a full pool may take.
type victim struct {
	topic
	partition int
	taken     int // publications
}

// fit brings a pool within its size. The zero Pool stands for the topics that no rule stores, which only expire.
func (k *keeper) fit(ctx context.Context, pool Pool) (searched bool, err error) {
	var id PoolID
	if pool.MaxBytes > 0 {
		id = pool.ID()
	}
	use := k.poolUse(id)
	excess, emptyExcess := 0, 0
	if use.empty > maxEmptyBytes {
		emptyExcess = use.empty - maxEmptyBytes + maxEmptyBytes/poolSlack
	}
	if id != 0 && use.bytes > pool.MaxBytes {
		excess = use.bytes - pool.MaxBytes + pool.MaxBytes/poolSlack
		emptyExcess = max(emptyExcess, min(excess, use.empty-pool.MaxBytes/emptyShare))
	}
	if excess <= 0 && emptyExcess <= 0 {
		return false, nil
	}
	filled, empty := k.victims(id, emptyExcess > 0)
	changes := make([][]change, len(k.Partitions))
	slices.SortFunc(empty, func(a, b *victim) int { return cmp.Compare(a.serial, b.serial) })
	for _, v := range empty {
		if emptyExcess <= 0 {
			break
		}
		changes[v.partition] = append(changes[v.partition], v.change(kindForget, v.last))
		emptyExcess -= v.cost()
		excess -= v.cost()
	}
	taken := make([]int, len(k.Partitions))
	for _, v := range takeFromLargest(filled, excess) {
		changes[v.partition] = append(changes[v.partition], v.change(kindDrop, v.floor))
		taken[v.partition] += v.taken
	}
	for i, p := range k.Partitions {
		if err := p.commit(ctx, changes[i]...); err != nil {
			return true, err
		}
		k.opts.Evicted(pool, taken[i])
	}
	k.lookAtPools() // the topics that have become empty may now take too much
	return true, nil
}

// victims returns copies of a pool's topics that have publications and, if asked to, of the others.
func (k *keeper) victims(pool PoolID, withEmpty bool) (filled, empty []*victim) {
	for i, p := range k.Partitions {
		p.survey(func(s *state) {
			for _, t := range s.topics {
				switch {
				case t.Pool != pool:
				case len(t.extents) > 0:
					filled = append(filled, &victim{topic: *t, partition: i})
				case withEmpty:
					empty = append(empty, &victim{topic: *t, partition: i})
				}
			}
		})
	}
	return filled, empty
}

// takeFromLargest raises the floor of whichever topic is the largest, until that has freed excess bytes. It returns the
// topics that it has taken from.
func takeFromLargest(topics largestFirst, excess int) (taken []*victim) {
	heap.Init(&topics)
	for excess > 0 && len(topics) > 0 {
		v := topics[0]
		if v.taken == 0 {
			taken = append(taken, v)
		}
		excess -= v.take((excess - 1) / len(topics)) // the largest owes this much in any case
		if len(v.extents) == 0 {
			heap.Pop(&topics)
		} else {
			heap.Fix(&topics, 0)
		}
	}
	return taken
}

// take raises the floor until that has freed more than size bytes, or the topic is empty. It returns the bytes freed.
func (v *victim) take(size int) (freed int) {
	for freed <= size && len(v.extents) > 0 {
		e := &v.extents[0]
		before := e.cost(v.floor)
		v.floor = max(v.floor+1, e.first())
		freed += before - e.cost(v.floor)
		v.taken++
		if v.floor == e.last {
			v.extents = v.extents[1:]
		}
	}
	v.bytes -= freed
	return freed
}

// largestFirst is a heap. Of two topics of one size, that with the older publication comes first.
type largestFirst []*victim

func (h largestFirst) Len() int { return len(h) }

func (h largestFirst) Less(i, j int) bool {
	if h[i].bytes != h[j].bytes {
		return h[i].bytes > h[j].bytes
	}
	a, b := &h[i].extents[0], &h[j].extents[0]
	return a.time < b.time || a.time == b.time && a.serial < b.serial
}

func (h largestFirst) Swap(i, j int) { h[i], h[j] = h[j], h[i] }

func (h *largestFirst) Push(item any) { *h = append(*h, item.(*victim)) }

func (h *largestFirst) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
