package glob

import (
	"math"
	"math/bits"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	// maxKey is the most bytes of a pattern's literal text that it is filed under.
	maxKey = 4
	// maxPerKey is the most patterns under one key. A block rules out more than that faster.
	maxPerKey = 8
	// shortName is the most characters of a name that a lookup has room for without allocating.
	shortName = 255
)

// Index finds the patterns that match a name without trying them one by one.
//
// Blocks do the matching, for 64 patterns at a time. To spare most of that, a pattern
// is filed under a key if it has one: a few bytes of its literal text, from anywhere
// in it, that few other patterns are filed under. Only a name that contains the key
// can match it.
//
// The zero Index is empty. Each may run concurrently with itself, and takes no lock.
// It may not run concurrently with Add or Remove.
type Index[V any] struct {
	entries map[string]*entry[V] // by pattern
	byKey   map[string][]*entry[V]
	keys    *keyFilter
	removed int // keys that have left byKey since the filter was built

	keyed, keyless []*group[V]
}

type entry[V any] struct {
	key   string // empty if it has none
	group *group[V]
	slot  int
}

// group is a block, and the value of the pattern on each of its bits.
type group[V any] struct {
	block
	values [blockSize]V
}

// candidates is some of a group's patterns.
type candidates[V any] struct {
	group    *group[V]
	patterns uint64
}

// Len returns the number of patterns.
func (x *Index[V]) Len() int { return len(x.entries) }

// Add gives pattern a value, in place of any that it had. It fails as Check does.
func (x *Index[V]) Add(pattern string, value V) error {
	if err := Check(pattern); err != nil {
		return err
	}
	x.Remove(pattern)
	if x.entries == nil {
		*x = Index[V]{entries: make(map[string]*entry[V]), byKey: make(map[string][]*entry[V]), keys: new(keyFilter)}
	}
	e := &entry[V]{key: x.rarestKey(pattern)}
	e.group = withRoom(x.groupsOf(e))
	e.slot = bits.TrailingZeros64(^e.group.used)
	e.group.toggle(pattern, 1<<e.slot)
	e.group.values[e.slot] = value
	x.entries[pattern] = e
	if e.key != "" {
		x.byKey[e.key] = append(x.byKey[e.key], e)
		x.keys.add(e.key)
	}
	return nil
}

func (x *Index[V]) groupsOf(e *entry[V]) *[]*group[V] {
	if e.key == "" {
		return &x.keyless
	}
	return &x.keyed
}

// withRoom returns the first of groups that is not full, and adds one if need be.
func withRoom[V any](groups *[]*group[V]) *group[V] {
	for _, g := range *groups {
		if g.used != math.MaxUint64 {
			return g
		}
	}
	g := new(group[V])
	*groups = append(*groups, g)
	return g
}

// Remove forgets pattern, if it is there.
func (x *Index[V]) Remove(pattern string) {
	e := x.entries[pattern]
	if e == nil {
		return
	}
	delete(x.entries, pattern)
	if len(x.entries) == 0 {
		*x = Index[V]{}
		return
	}
	e.group.toggle(pattern, 1<<e.slot)
	clear(e.group.values[e.slot:][:1])
	if e.group.used == 0 {
		groups := x.groupsOf(e)
		*groups = slices.DeleteFunc(*groups, func(g *group[V]) bool { return g == e.group })
	}
	if e.key != "" {
		x.unfile(e)
	}
}

func (x *Index[V]) unfile(e *entry[V]) {
	x.byKey[e.key] = slices.DeleteFunc(x.byKey[e.key], func(other *entry[V]) bool { return other == e })
	if len(x.byKey[e.key]) > 0 {
		return
	}
	delete(x.byKey, e.key)
	x.removed++
	if x.removed > len(x.byKey) {
		*x.keys, x.removed = keyFilter{}, 0
		for key := range x.byKey {
			x.keys.add(key)
		}
	}
}

// rarestKey prefers the key with the fewest patterns, and then the longest. It returns "" if none has room.
func (x *Index[V]) rarestKey(pattern string) (best string) {
	for _, text := range literals(pattern) {
		size := min(len(text), maxKey)
		for i := range len(text) - size + 1 {
			key := text[i : i+size]
			more := len(x.byKey[key]) - len(x.byKey[best])
			if best == "" || more < 0 || more == 0 && len(key) >= len(best) {
				best = key
			}
		}
	}
	if len(x.byKey[best]) == maxPerKey {
		return ""
	}
	return best
}

// literals returns the runs of text that every name matching pattern contains.
func literals(pattern string) []string {
	var text []byte
	for pattern != "" {
		// U+FFFD separates the runs. As a literal it also matches bytes that are not UTF-8.
		r := utf8.RuneError
		switch pattern[0] {
		case '*', '?':
			pattern = pattern[1:]
		case '[':
			_, pattern, _ = class(pattern[1:], 0)
		default:
			r, pattern = literal(pattern)
		}
		text = utf8.AppendRune(text, r)
	}
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == utf8.RuneError })
}

// Each calls visit with the value of each pattern that matches name, in no
// particular order. It does not keep name.
func (x *Index[V]) Each(name string, visit func(V)) {
	if x.entries == nil {
		return
	}
	if found := x.filedIn(make([]candidates[V], 0, 16), name); len(found) > 0 || len(x.keyless) > 0 {
		x.match(found, name, visit)
	}
}

// match tries the candidates, and all patterns without a key.
func (x *Index[V]) match(found []candidates[V], name string, visit func(V)) {
	chars, scratch := make([]rune, 0, shortName), make([]uint64, shortName+1)
	var has alphabet
	for _, c := range name {
		chars = append(chars, c)
		has = has.with(only(c))
	}
	if len(chars) > shortName {
		scratch = make([]uint64, len(chars)+1)
	}
	try := func(g *group[V], patterns uint64) {
		for matched := g.match(patterns, chars, has, scratch); matched != 0; matched &= matched - 1 {
			visit(g.values[bits.TrailingZeros64(matched)])
		}
	}
	for _, c := range found {
		try(c.group, c.patterns)
	}
	for _, g := range x.keyless {
		try(g, g.used)
	}
}

// filedIn appends the patterns whose key name contains, with each group once.
func (x *Index[V]) filedIn(found []candidates[V], name string) []candidates[V] {
	for size, used := range x.keys.sizes {
		if !used {
			continue
		}
		var window uint32
		for i := range len(name) {
			window = window<<8 | uint32(name[i])
			if start := i + 1 - size; start >= 0 && x.keys.mayHave(window, size) {
				found = include(found, x.byKey[name[start:i+1]])
			}
		}
	}
	return found
}

func include[V any](found []candidates[V], entries []*entry[V]) []candidates[V] {
	for _, e := range entries {
		i := slices.IndexFunc(found, func(c candidates[V]) bool { return c.group == e.group })
		if i < 0 {
			i, found = len(found), append(found, candidates[V]{group: e.group})
		}
		found[i].patterns |= 1 << e.slot
	}
	return found
}

// keyFilter is a Bloom filter that saves a map lookup at most places in a name.
type keyFilter struct {
	sizes [maxKey + 1]bool // whether any key has that many bytes
	bits  [1 << 10]uint64
}

// bitOf hashes the last size bytes of window to 16 bits.
func bitOf(window uint32, size int) uint32 {
	return (window<<(8*(maxKey-size)&31) + uint32(size)) * 0x9e3779b1 >> 16
}

func (f *keyFilter) add(key string) {
	var window uint32
	for i := range len(key) {
		window = window<<8 | uint32(key[i])
	}
	bit := bitOf(window, len(key))
	f.bits[bit/64] |= 1 << (bit % 64)
	f.sizes[len(key)] = true
}

func (f *keyFilter) mayHave(window uint32, size int) bool {
	bit := bitOf(window, size)
	return f.bits[bit/64]&(1<<(bit%64)) != 0
}
