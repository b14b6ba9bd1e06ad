package glob

import "slices"

// Overlap reports whether any name matches both of two valid patterns.
func Overlap(a, b string) bool {
	x, y := shapeOf(a), shapeOf(b)
	return walk(x, y, func(i, j int) (s steps) {
		s.both = i < x.end() && j < y.end() && intersect(x[i].edges, y[j].edges)
		s.first = i < x.end() && y[j].afterStar && intersect(x[i].edges, anyCharacter)
		s.second = j < y.end() && x[i].afterStar && intersect(y[j].edges, anyCharacter)
		s.done = true
		return s
	})
}

// Covers reports whether outer matches every name that inner does. Both are valid. It lines up their parts, so it
// can answer false for two spellings of the same thing, such as "*?" and "?*".
func Covers(outer, inner string) bool {
	x, y := shapeOf(outer), shapeOf(inner)
	return walk(x, y, func(i, j int) (s steps) {
		s.done = x[i].afterStar || !y[j].afterStar
		s.both = s.done && i < x.end() && j < y.end() && !intersect(complement(x[i].edges), y[j].edges)
		s.second = j < y.end() && x[i].afterStar
		return s
	})
}

// shape is a pattern's elements, and a last one for its end.
type shape []element

func shapeOf(pattern string) shape {
	elements, endsInStar := parse(pattern)
	return append(elements, element{afterStar: endsInStar})
}

func (s shape) end() int { return len(s) - 1 }

// steps says which of two patterns can pass its next element. done says that they may stop, if both are at their end.
type steps struct{ first, second, both, done bool }

// walk reports whether steps lead from the start of two patterns to their end.
func walk(x, y shape, from func(i, j int) steps) bool {
	row, next := make([]bool, len(y)+1), make([]bool, len(y)+1)
	row[0] = true
	for i := 0; i < len(x) && slices.Contains(row, true); i++ {
		for j := range y {
			if !row[j] {
				continue
			}
			s := from(i, j)
			if s.done && i == x.end() && j == y.end() {
				return true
			}
			row[j+1] = row[j+1] || s.second
			next[j] = next[j] || s.first
			next[j+1] = next[j+1] || s.both
		}
		row, next = next, row
		clear(next)
	}
	return false
}

var anyCharacter = []rune{0, pastRunes}

func complement(edges []rune) []rune { return slices.Concat([]rune{0}, edges, []rune{pastRunes}) }

// intersect reports whether two elements accept a common character.
func intersect(a, b []rune) bool {
	for len(a) > 0 && len(b) > 0 {
		switch {
		case max(a[0], b[0]) < min(a[1], b[1]):
			return true
		case a[1] < b[1]:
			a = a[2:]
		default:
			b = b[2:]
		}
	}
	return false
}
