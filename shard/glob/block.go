package glob

import (
	"slices"
	"unicode/utf8"
)

const (
	blockSize = 64
	// tailRows is how many of a pattern's last elements are tested before the rest.
	tailRows = 16
)

// block matches up to 64 patterns at once, as one bit of a word each. A match takes at most one
// step for each pair of a row and a character of the name, whatever the patterns are.
type block struct {
	used    uint64
	starred uint64 // the patterns with any star
	// rows[i] is about each pattern's element i, not counting stars. A pattern's end takes a row too.
	rows []row
	// tail[i] is about the element that is i before the end, if no star follows it.
	tail []row
}

// row says what is at one place of each pattern.
type row struct {
	star    uint64 // a star comes first
	end     uint64 // then the pattern ends
	element uint64 // or it has an element

	alphabet alphabet // what any of the elements accepts
	ascii    [utf8.RuneSelf]uint64
	wide     []span // ascending
}

// alphabet is a set of characters, which does not tell those beyond ASCII apart.
type alphabet struct {
	low, high uint64 // the characters below 64, and the rest of ASCII
	wide      bool
}

func only(c rune) alphabet {
	return alphabet{low: 1 << uint32(c), high: 1 << uint32(c-64), wide: c >= utf8.RuneSelf}
}

func (a alphabet) with(b alphabet) alphabet {
	return alphabet{a.low | b.low, a.high | b.high, a.wide || b.wide}
}

func (a alphabet) without(b alphabet) alphabet {
	return alphabet{a.low &^ b.low, a.high &^ b.high, a.wide && !b.wide}
}

func (a alphabet) overlaps(b alphabet) bool {
	return a.low&b.low|a.high&b.high != 0 || a.wide && b.wide
}

// span has the patterns that accept the characters from first up to the next span.
type span struct {
	first    rune
	patterns uint64
}

// toggle puts a valid pattern on a free bit, or takes it off that bit again.
func (b *block) toggle(pattern string, bit uint64) {
	elements, endsInStar := parse(pattern)
	b.used ^= bit
	b.rows = extend(b.rows, len(elements)+1)
	for i, e := range elements {
		b.rows[i].toggle(e, bit)
	}
	b.rows[len(elements)].end ^= bit
	if endsInStar {
		b.rows[len(elements)].star ^= bit
	}
	if endsInStar || slices.ContainsFunc(elements, func(e element) bool { return e.afterStar }) {
		b.starred ^= bit
	}
	for i, anchored := 0, !endsInStar; anchored && i < min(len(elements), tailRows); i++ {
		e := elements[len(elements)-1-i]
		b.tail = extend(b.tail, i+1)
		b.tail[i].toggle(e, bit)
		anchored = !e.afterStar
	}
	b.rows, b.tail = trim(b.rows), trim(b.tail)
}

func extend(rows []row, length int) []row {
	return append(rows, make([]row, max(length-len(rows), 0))...)
}

// trim drops the rows that no pattern reaches, and their memory if that is the most of it.
func trim(rows []row) []row {
	for len(rows) > 0 && rows[len(rows)-1].element|rows[len(rows)-1].end == 0 {
		rows = rows[:len(rows)-1]
	}
	if cap(rows) > 4*len(rows) {
		return append([]row(nil), rows...)
	}
	return rows
}

func (r *row) toggle(e element, bit uint64) {
	r.element ^= bit
	if e.afterStar {
		r.star ^= bit
	}
	edges := e.edges
	for ; len(edges) > 0 && edges[0] < utf8.RuneSelf; edges = edges[2:] {
		for c := edges[0]; c < min(edges[1], utf8.RuneSelf); c++ {
			r.ascii[c] ^= bit
			if r.ascii[c] == 0 {
				r.alphabet = r.alphabet.without(only(c))
			} else {
				r.alphabet = r.alphabet.with(only(c))
			}
		}
		if edges[1] > utf8.RuneSelf {
			break
		}
	}
	if len(edges) > 0 {
		r.wide = toggleSpans(r.wide, edges, bit)
	}
	r.alphabet.wide = len(r.wide) > 0
}

// toggleSpans returns spans with bit flipped for the characters that edges includes.
func toggleSpans(spans []span, edges []rune, bit uint64) (result []span) {
	var before, flipped, last uint64
	for len(spans) > 0 || len(edges) > 0 {
		var at rune
		if len(edges) == 0 || len(spans) > 0 && spans[0].first <= edges[0] {
			at, before, spans = spans[0].first, spans[0].patterns, spans[1:]
		} else {
			at = edges[0]
		}
		for len(edges) > 0 && edges[0] == at {
			flipped, edges = flipped^bit, edges[1:]
		}
		if before^flipped != last {
			last = before ^ flipped
			result = append(result, span{at, last})
		}
	}
	return result
}

// accepting returns the patterns whose element accepts c.
func (r *row) accepting(c rune) uint64 {
	if uint32(c) < utf8.RuneSelf {
		return r.ascii[c]
	}
	var patterns uint64
	for spans := r.wide; len(spans) > 0; {
		if middle := len(spans) / 2; spans[middle].first <= c {
			patterns, spans = spans[middle].patterns, spans[middle+1:]
		} else {
			spans = spans[:middle]
		}
	}
	return patterns
}

// match returns those of the given patterns that match name, whose characters are in has. scratch must be longer than name.
func (b *block) match(patterns uint64, name []rune, has alphabet, scratch []uint64) (matched uint64) {
	patterns = b.plausible(patterns, name, has)
	// At row i, reach[k] has the patterns whose earlier elements match name[:i+k], with k characters
	// taken by stars. It is zero outside reach[low:high].
	reach, low, high := scratch, 0, 1
	reach[0] = patterns
	for i := 0; patterns != 0; i++ {
		r, rest := &b.rows[i], name[i:]
		matched |= r.end & r.star & patterns
		if high > len(rest) {
			matched |= r.end & reach[len(rest)]
			high = len(rest)
		}
		if r.star&patterns != 0 {
			clear(reach[high:len(rest)])
			high = len(rest)
		}
		if has.wide {
			patterns = r.advance(reach[low:high], rest[low:high])
		} else {
			patterns = r.advanceASCII(reach[low:high], rest[low:high])
		}
		for patterns != 0 && reach[low] == 0 {
			low++
		}
		for patterns != 0 && reach[high-1] == 0 {
			high--
		}
	}
	return matched
}

// advance lets the row's stars and elements take characters, and returns the patterns that are left.
func (r *row) advance(reach []uint64, chars []rune) (left uint64) {
	var here uint64
	star := r.star
	for k, c := range chars[:len(reach)] {
		here = here&star | reach[k]
		reach[k] = here & r.accepting(c)
		left |= reach[k]
	}
	return left
}

// advanceASCII is advance without a branch in its loop. Inlined, that loop would run out of registers.
//
//go:noinline
func (r *row) advanceASCII(reach []uint64, chars []rune) (left uint64) {
	var here uint64
	star := r.star
	for k, c := range chars[:len(reach)] {
		here = here&star | reach[k]
		next := here & r.ascii[c&(utf8.RuneSelf-1)]
		reach[k] = next
		left |= next
	}
	return left
}

// plausible leaves out the patterns that the name's length, its last characters or its alphabet rule out.
func (b *block) plausible(patterns uint64, name []rune, has alphabet) uint64 {
	if len(name) < len(b.rows) {
		r := &b.rows[len(name)]
		patterns &= r.end | b.starred&^r.element
	} else {
		patterns &= b.starred
	}
	for i := 0; patterns != 0 && i < min(len(b.tail), len(name)); i++ {
		r := &b.tail[i]
		patterns &= r.accepting(name[len(name)-1-i]) | ^r.element
	}
	for i := 0; patterns != 0 && i < min(len(b.rows), len(name)); i++ {
		if r := &b.rows[i]; !r.alphabet.overlaps(has) {
			patterns &^= r.element
		}
	}
	return patterns
}
