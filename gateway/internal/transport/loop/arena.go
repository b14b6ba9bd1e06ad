package loop

import (
	"math/bits"
	"unsafe"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
)

// A loop's arena holds each piece of output once, however many connections get it.
// The pieces are numbered in pages, so that a set of neighbours is one word of bits.

// Span is bytes in a loop's arena. Any number of that loop's connections can
// queue it without a copy, until the current callback or task returns.
type Span struct{ page, bit, size uint32 }

// Empty reports whether s is the zero Span.
func (s Span) Empty() bool { return s.bit == 0 }

const spansPerPage = 32

// page locates spans that follow each other in the arena.
type page struct {
	starts    [spansPerPage + 1]uint32 // each span ends where the next one starts
	uncounted uint32                   // the spans that are not messages, such as pings
}

// Raw puts bytes in the arena as they are.
func (l *Loop) Raw(data []byte) Span {
	start := len(l.arena)
	l.arena = append(l.arena, data...)
	return l.spanFrom(start, data)
}

// Frame puts a WebSocket frame in the arena.
func (l *Loop) Frame(opcode ws.OpCode, payload []byte, deflate bool) Span {
	start := len(l.arena)
	if deflate {
		l.arena = frame.Quick.AppendFrame(l.arena, opcode, payload)
	} else {
		l.arena = frame.Append(l.arena, opcode, payload)
	}
	return l.spanFrom(start, payload)
}

// spanFrom makes a span of all that was appended to the arena since the last one.
func (l *Loop) spanFrom(start int, source []byte) Span {
	// Messages are built in Scratch, so it grows to the size of those seen.
	if n := len(source); n > cap(l.scratch) && n <= flushAtBytes {
		l.scratch = make([]byte, 0, 2*n)
	}
	if l.spansLeft == 0 {
		l.pages, l.spansLeft = append(l.pages, page{}), spansPerPage
	}
	last, i := len(l.pages)-1, spansPerPage-l.spansLeft
	l.pages[last].starts[i], l.pages[last].starts[i+1] = uint32(start), uint32(len(l.arena))
	l.spansLeft--
	return Span{page: uint32(last), bit: 1 << i, size: uint32(len(l.arena) - start)}
}

// lastStretch returns where the last neighbours among spans lie in the arena, and the spans before them.
func (p *page) lastStretch(spans uint32) (start, end, rest uint32) {
	past := bits.Len32(spans)
	first := bits.Len32(^spans & (1<<past - 1))
	return p.starts[first], p.starts[past], spans & (1<<first - 1)
}

// messages returns how many of spans count as messages.
func (p *page) messages(spans uint32) int { return bits.OnesCount32(spans &^ p.uncounted) }

// outputMemory returns the bytes that unsent output takes, with what compact would free.
func (l *Loop) outputMemory() int {
	return len(l.arena) + len(l.pages)*int(unsafe.Sizeof(page{})) + len(l.runs)*int(unsafe.Sizeof(run{})) +
		len(l.delays.waiters)*int(unsafe.Sizeof(waiter{}))
}

// compact drops all output but that of conns, in which none may be twice. Lists that were shared stay so.
func (l *Loop) compact(conns []waiter) {
	// These first say what is in use, and then where it has moved.
	// A connection that only stands by has the zero run, which names page 0 even if there is none.
	pages, runs := make([]uint32, max(len(l.pages), 1)), make([]int32, 1+len(l.runs))
	use := func(r run) {
		pages[r.page] |= r.spans
		runs[r.earlier] = 1
	}
	for _, w := range conns {
		use(w.conn.out)
	}
	for i := len(l.runs); i > 0; i-- { // a run refers only to older ones
		if runs[i] != 0 {
			use(l.runs[i-1])
		}
	}
	runs[0] = 0
	l.compactPages(pages)

	moved := func(r run) run { return run{pages[r.page], r.spans, runs[r.earlier]} }
	kept := l.runs[:0]
	for i, r := range l.runs {
		if runs[i+1] != 0 {
			kept = append(kept, moved(r))
			runs[i+1] = int32(len(kept))
		}
	}
	l.runs = shrink(kept)
	for _, w := range conns {
		w.conn.out = moved(w.conn.out)
	}
}

// compactPages keeps the spans that used has for each page, and replaces those with the page's new index.
// The other spans of a page that stays become empty.
func (l *Loop) compactPages(used []uint32) {
	arena, pages := l.arena[:0], l.pages[:0]
	for index, spans := range used {
		if spans == 0 {
			continue
		}
		old := &l.pages[index]
		moved := page{uncounted: old.uncounted}
		for i := range spansPerPage {
			moved.starts[i] = uint32(len(arena))
			if spans>>i&1 != 0 {
				arena = append(arena, l.arena[old.starts[i]:old.starts[i+1]]...)
			}
		}
		moved.starts[spansPerPage] = uint32(len(arena))
		used[index] = uint32(len(pages))
		pages = append(pages, moved)
	}
	l.arena, l.pages, l.spansLeft = shrink(arena), shrink(pages), 0
}

// shrink moves s to less memory, if a burst has left it a very large array that is mostly empty.
func shrink[T any](s []T) []T {
	var element T
	if cap(s)*int(unsafe.Sizeof(element)) <= 4*flushAtBytes || cap(s) <= 4*len(s) {
		return s
	}
	return append([]T(nil), s...)
}
