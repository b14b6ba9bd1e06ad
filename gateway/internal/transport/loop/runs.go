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

// gatherRuns returns the list that ends with last, and has size bytes. It copies only if it must.
func (l *Loop) gatherRuns(last run, size int) output {
	if out, ok := l.runsInPlace(last); ok {
		return out
	}
	return l.copyRuns(last, size)
}

// runsInPlace returns a list as a part of the arena, if its spans all touch.
func (l *Loop) runsInPlace(last run) (out output, ok bool) {
	p := &l.pages[last.page]
	from, to, rest := p.lastStretch(last.spans)
	messages := p.messages(last.spans)
	for r := l.before(last); r.spans != 0 && rest == 0; r = l.before(r) {
		p = &l.pages[r.page]
		start, end, others := p.lastStretch(r.spans)
		if end != from {
			return output{}, false
		}
		from, rest = start, others
		messages += p.messages(r.spans)
	}
	return output{l.arena[from:to], messages}, rest == 0
}

// copyRuns copies a list to l.gather, from its end to its start.
func (l *Loop) copyRuns(last run, size int) output {
	offset := len(l.gather)
	l.gather = slices.Grow(l.gather, size)[:offset+size]
	out := output{data: l.gather[offset:]}
	for r := last; r.spans != 0; r = l.before(r) {
		p := &l.pages[r.page]
		out.messages += p.messages(r.spans)
		for spans := r.spans; spans != 0; {
			start, end, rest := p.lastStretch(spans)
			size -= int(end - start)
			copy(out.data[size:], l.arena[start:end])
			spans = rest
		}
	}
	return out
}

// before returns the run before r in its list, or the zero run.
func (l *Loop) before(r run) run {
	if r.earlier == 0 {
		return run{}
	}
	return l.runs[r.earlier-1]
}
