package glob

import (
	"cmp"
	"slices"
	"strings"
	"unicode/utf8"
)

// element is a part of a pattern that takes one character.
type element struct {
	afterStar bool
	// It accepts the characters from edges[0] to before edges[1], from edges[2] to before edges[3], and so on.
	edges []rune
}

// pastRunes is above every character.
const pastRunes = utf8.MaxRune + 1

// parse splits a valid pattern.
func parse(pattern string) (elements []element, endsInStar bool) {
	var next element
	for pattern != "" {
		switch pattern[0] {
		case '*':
			next.afterStar, pattern = true, pattern[1:]
			continue
		case '?':
			next.edges, pattern = []rune{0, pastRunes}, pattern[1:]
		case '[':
			next.edges, pattern = classEdges(pattern[1:])
		default:
			r, rest := literal(pattern)
			next.edges, pattern = []rune{r, r + 1}, rest
		}
		elements, next = append(elements, next), element{}
	}
	return elements, next.afterStar
}

// classEdges reads a closed class from after its opening bracket.
func classEdges(in string) (edges []rune, rest string) {
	type interval struct{ low, high rune }
	var listed []interval
	in, negated := strings.CutPrefix(in, "^")
	for in[0] != ']' {
		var next interval
		next.low, next.high, in = classRange(in)
		listed = append(listed, next)
	}
	slices.SortFunc(listed, func(a, b interval) int { return cmp.Compare(a.low, b.low) })
	for _, next := range listed {
		if last := len(edges) - 1; last > 0 && next.low <= edges[last] {
			edges[last] = max(edges[last], next.high+1)
		} else {
			edges = append(edges, next.low, next.high+1)
		}
	}
	if negated {
		edges = slices.Concat([]rune{0}, edges, []rune{pastRunes})
	}
	return edges, in[1:]
}
