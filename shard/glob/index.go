package glob

import (
	"hash/maphash"
	"slices"
	"strings"
	"sync/atomic"
	"unicode/utf8"
)

const (
	// maxKey is the most bytes of a pattern's literal text that it is filed under.
	maxKey = 4
	// A lookup is cached if it tries more than cacheFrom patterns that do not match.
	cacheFrom  = 1
	cacheSlots = 4096
)

// Index finds the patterns that match a name without trying them all.
//
// Each pattern is filed under a key: a few bytes of its literal text, from
// anywhere in it, that few other patterns are filed under. A name can only match
// the patterns whose key it contains. Some patterns have no literal text, or only
// text that most names contain, so costly lookups are also cached by name.
//
// The zero Index is empty. Each may run concurrently with itself, but not with
// Add or Remove.
type Index[V any] struct {
	entries map[string]*entry[V]   // by pattern
	byKey   map[string][]*entry[V] // the key "" has the patterns without literal text
	keys    *keyFilter
	removed int // keys that have left byKey since the filter was built

	seed  maphash.Seed
	cache *[cacheSlots]atomic.Pointer[lookup[V]]
}

type entry[V any] struct {
	pattern, key string
	value        V
}

// lookup is the cached result for one name.
type lookup[V any] struct {
	name    string
	matches []*entry[V]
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
		*x = Index[V]{
			entries: make(map[string]*entry[V]), byKey: make(map[string][]*entry[V]), keys: new(keyFilter),
			seed: maphash.MakeSeed(), cache: new([cacheSlots]atomic.Pointer[lookup[V]]),
		}
	}
	e := &entry[V]{pattern: pattern, key: x.rarestKey(pattern), value: value}
	x.entries[pattern] = e
	x.byKey[e.key] = append(x.byKey[e.key], e)
	x.keys.add(e.key)
	clear(x.cache[:])
	return nil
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
	clear(x.cache[:])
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

// rarestKey prefers the key with the fewest patterns, and then the longest.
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
	slot := &x.cache[maphash.String(x.seed, name)%cacheSlots]
	var matches []*entry[V]
	if cached := slot.Load(); cached != nil && cached.name == name {
		matches = cached.matches
	} else {
		var tried int
		matches, tried = x.search(make([]*entry[V], 0, 8), name)
		if tried-len(matches) > cacheFrom {
			slot.Store(&lookup[V]{name: strings.Clone(name), matches: append([]*entry[V](nil), matches...)})
		}
	}
	for _, e := range matches {
		visit(e.value)
	}
}

// search appends the entries that match name, and says how many it tried.
func (x *Index[V]) search(matches []*entry[V], name string) (_ []*entry[V], tried int) {
	try := func(key string) {
		for _, e := range x.byKey[key] {
			tried++
			if Match(e.pattern, name) {
				matches = append(matches, e)
			}
		}
	}
	for size, used := range x.keys.sizes {
		if !used {
			continue
		}
		if size == 0 {
			try("")
			continue
		}
		var window uint32
		for i := range len(name) {
			window = window<<8 | uint32(name[i])
			start := i + 1 - size
			// A key that occurs twice in the name is tried only where it occurs first.
			if start >= 0 && x.keys.mayHave(window, size) && strings.Index(name, name[start:i+1]) == start {
				try(name[start : i+1])
			}
		}
	}
	return matches, tried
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
