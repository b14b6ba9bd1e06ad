package loop

import (
	"math/bits"
	"slices"
)

// A connection's unsent output is a list of runs, linked from the last to the first.
// A delivery usually sets one bit in the last run, whatever topics the connection has.
// Connections that get the same messages share one list, and the flush copies it
// together once, or not at all if its spans touch.

// run is spans of one page, and the output before them. Equal runs are equal output.
type run struct {
	page    uint32 // an index in Loop.pages
	spans   uint32 // a bit for each
	earlier int32  // 1 + an index in Loop.runs, or 0 at the start of the list
}

// output is a list of runs in one piece.
type output struct {
	data     []byte
	messages int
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

// add appends s to c's output.
func (c *Conn) add(s Span) {
	switch {
	case c.unsent == 0:
		c.out = run{s.page, s.bit, 0}
	case c.out.page == s.page && c.out.spans < s.bit:
		c.out.spans |= s.bit
	default:
		c.out = run{s.page, s.bit, c.loop.internRun(c.out)}
	}
	c.unsent += s.size
}

// internRun returns 1 + the index of r in l.runs.
func (l *Loop) internRun(r run) int32 {
	hash := ((r.spans*0x9e3779b1+r.page)*0xc2b2ae35 + uint32(r.earlier)) * 0x85ebca6b
	slot := &l.runCache[hash>>(32-runCacheBits)]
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
func (c *Conn) takeOutput() (data []byte, messages int) {
	l := c.loop
	var out output
	switch size := int(c.unsent); {
	case size == 0:
	case size < leastSharedGather || c.out.earlier == 0 && bits.OnesCount32(c.out.spans) == 1:
		out = l.gatherRuns(c.out, size)
	default:
		out = l.gathered[c.out]
		if out.data == nil {
			out = l.gatherRuns(c.out, size)
			l.gathered[c.out] = out
		}
	}
	c.out, c.unsent = run{}, 0
	return out.data, out.messages
}

// gatherRuns works from the end of the output to its start.
func (l *Loop) gatherRuns(r run, size int) (out output) {
	var from, to uint32 // the part of the arena that comes next, and may still grow
	for ; ; r = l.runs[r.earlier-1] {
		p := &l.pages[r.page]
		out.messages += bits.OnesCount32(r.spans &^ p.uncounted)
		for spans := r.spans; spans != 0; {
			start, end, rest := p.lastStretch(spans)
			if end != from {
				if from != to {
					if out.data == nil {
						out.data = l.growGather(size)
					}
					size -= int(to - from)
					copy(out.data[size:], l.arena[from:to])
				}
				to = end
			}
			from, spans = start, rest
		}
		if r.earlier == 0 {
			break
		}
	}
	if out.data == nil {
		out.data = l.arena[from:to]
	} else {
		copy(out.data, l.arena[from:to])
	}
	return out
}

func (l *Loop) growGather(size int) []byte {
	start := len(l.gather)
	l.gather = slices.Grow(l.gather, size)[:start+size]
	return l.gather[start:]
}
