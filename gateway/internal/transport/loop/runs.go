package loop

import "slices"

// A connection's unflushed output is a list of runs: spans of the arena, linked
// from the last to the first. A burst to one topic is a single run. Spans stop
// touching when topics or envelopes alternate, but then many connections get the
// same sequence. They share one list, and the flush copies it together once.

// run is a span and the output before it.
type run struct {
	Span
	earlier int32 // 1 + an index in Loop.runs, or 0 at the start of the list
}

// runCache remembers recent runs by their hash, as 1 + an index in Loop.runs.
// Each slot holds two, so that two lists whose hashes collide both stay shared.
// Entries are checked when used, so a flush need not clear them.
type runCache [1 << runCacheBits][2]int32

const (
	runCacheBits = 10
	// leastSharedGather is the output from which a map lookup is cheaper than a copy.
	leastSharedGather = 1024
)

// internRun returns 1 + the index of r in l.runs.
func (l *Loop) internRun(r run) int32 {
	slot := &l.runCache[(r.end*0x9e3779b1+uint32(r.earlier))*0x85ebca6b>>(32-runCacheBits)]
	for _, i := range slot {
		if uint(i-1) < uint(len(l.runs)) && l.runs[i-1] == r {
			return i
		}
	}
	l.runs = append(l.runs, r)
	slot[0], slot[1] = int32(len(l.runs)), slot[0]
	return slot[0]
}

// takeOutput returns c's runs as one slice, which other connections may share.
func (c *Conn) takeOutput() (data []byte) {
	l, list := c.loop, run{c.last, c.earlier}
	switch size := int(c.unsent); {
	case size == 0:
	case c.earlier == 0:
		data = l.arena[c.last.start:c.last.end]
	case size < leastSharedGather:
		data = l.gatherRuns(list, size)
	default:
		data = l.gathered[list]
		if data == nil {
			data = l.gatherRuns(list, size)
			l.gathered[list] = data
		}
	}
	c.earlier, c.unsent, c.messages, c.dirty = 0, 0, 0, false
	return data
}

func (l *Loop) gatherRuns(r run, size int) []byte {
	start := len(l.gather)
	l.gather = slices.Grow(l.gather, size)[:start+size]
	data := l.gather[start:]
	for ; ; r = l.runs[r.earlier-1] {
		size -= int(r.end - r.start)
		copy(data[size:], l.arena[r.start:r.end])
		if r.earlier == 0 {
			return data
		}
	}
}
