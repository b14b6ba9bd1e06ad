package glob

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func randomText(random *rand.Rand, most int, parts ...string) string {
	var text strings.Builder
	for range random.IntN(most + 1) {
		text.WriteString(parts[random.IntN(len(parts))])
	}
	return text.String()
}

// model is an Index beside the patterns that it should have.
type model struct {
	index    Index[string]
	patterns []string
}

// toggle adds a pattern, or removes it if it is there.
func (m *model) toggle(t *testing.T, pattern string) {
	t.Helper()
	if i := slices.Index(m.patterns, pattern); i >= 0 {
		m.index.Remove(pattern)
		m.patterns = slices.Delete(m.patterns, i, i+1)
		return
	}
	err := m.index.Add(pattern, pattern)
	if (err == nil) != (Check(pattern) == nil) {
		t.Fatalf("adding %q: %v", pattern, err)
	}
	if err == nil {
		m.patterns = append(m.patterns, pattern)
	}
}

func (m *model) check(t *testing.T, name string) (matches int) {
	t.Helper()
	want := slices.DeleteFunc(slices.Clone(m.patterns), func(pattern string) bool { return !Match(pattern, name) })
	var got []string
	m.index.Each(name, func(pattern string) { got = append(got, pattern) })
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) || m.index.Len() != len(m.patterns) {
		t.Fatalf("%q matches %q, want %q", name, got, want)
	}
	return len(got)
}

func TestTheIndexAgreesWithTryingEveryPattern(t *testing.T) {
	chars := []string{"a", "b", "ab", "世", "界", "é", "*", "\x00", "\x7f", "\u0080", "\U0010ffff", "\xff"}
	for _, c := range []struct {
		name           string
		parts, chars   []string
		pattern, chain int // the most parts of a pattern and of a name
	}{
		{"literals", []string{"a", "b", "ab", "世", "\ufffd", "*", "*", "?", "[ab]", "[^a]", `\*`, `\a`}, chars, 6, 5},
		{"classes", []string{"*", "*", "?", "[ab]", "[^a]", "[]", "[^]", "[b-世]", "[^é-界世]", "[界-a世b]", "[^\x00-\x7f]"}, chars, 7, 7},
		{"syntax", append([]string{"[", "[", "[^", "]", "]", "]", "-", "-", `\`, "?"}, chars...), chars, 7, 2},
		{"long", []string{"*", "?", "?", "??", "a", "a", "[ab]", "[^b]"}, []string{"a", "a", "a", "a", "b"}, 40, 300},
	} {
		t.Run(c.name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			var m model
			var matches int
			for step := range 2400 {
				if filling := step/400%2 == 0; filling || len(m.patterns) == 0 {
					m.toggle(t, randomText(random, c.pattern, c.parts...))
				} else {
					m.toggle(t, m.patterns[random.IntN(len(m.patterns))])
				}
				matches += m.check(t, randomText(random, c.chain, c.chars...))
			}
			if matches < 500 {
				t.Errorf("only %d matches were compared", matches)
			}
		})
	}
}

// A pattern that comes twice in the list is removed again.
func FuzzTheIndexAgreesWithMatch(f *testing.F) {
	f.Add("*[0-9] a*[^b-d]?* *[世-界]*y ??? *[0-9] ", "axx世y")
	f.Add(`*\* [\]-a] * **?`, "**")
	f.Fuzz(func(t *testing.T, patterns, name string) {
		var m model
		for pattern := range strings.SplitSeq(patterns, " ") {
			m.toggle(t, pattern)
			m.check(t, name)
		}
	})
}

// shapes puts the wildcards in every position.
var shapes = []string{"*.user%d", "user%d.*", "*user%d*", "chat.*.user%d", "*.user%d.*.inbox", "?hat.[a-z]oom.user%d?", "user%d.*.inbox"}

func indexOf(t testing.TB, shape string) *Index[int] {
	index := new(Index[int])
	for i := range 1000 {
		if err := index.Add(fmt.Sprintf(shape, i), i); err != nil {
			t.Fatal(err)
		}
	}
	return index
}

const unmatched = "chat.room.username.42.inbox"

// classShapes have no literal text, or only text that all patterns share.
var classShapes = []string{
	"*[%d][!]", "[%d]*", "*[%d][!]*", "*[%d]*[A-Z]*", "?*[a-z]??[%d]?[!]*?", "*[%d]*[a-z]*", "chat.*[%d][!]",
}

func TestALookupTriesFewOfAThousandPatternsWithLiteralText(t *testing.T) {
	for _, shape := range shapes {
		index := indexOf(t, shape)
		var tried int
		for _, c := range index.filedIn(nil, unmatched) {
			tried += bits.OnesCount64(c.patterns)
		}
		if tried > 30 || len(index.keyless) > 0 {
			t.Errorf("%s: %d patterns tried, and %d whole blocks", shape, tried, len(index.keyless))
		}
	}
}

func TestALookupOfANewNameAllocatesNothing(t *testing.T) {
	for _, shape := range slices.Concat(shapes, classShapes) {
		index, names := indexOf(t, shape), manyNames(11)
		lookUp := func() {
			index.Each(names[0], func(int) {})
			names = names[1:]
		}
		if n := testing.AllocsPerRun(10, lookUp); n > 0 {
			t.Errorf("%s: %v allocations", shape, n)
		}
	}
}

func TestPatternsThatHaveLeftKeepNoMemory(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	index := indexOf(t, "*[%d]")
	before := heap()
	for i := range 1000 { // each block gets long patterns in place of its own for a while
		short, long := fmt.Sprintf("*[%d]", i), strings.Repeat(fmt.Sprintf("[^%c]", '世'+i), 60)
		index.Remove(short)
		_ = index.Add(long, i)
		index.Remove(long)
		_ = index.Add(short, i)
	}
	if grown := heap() - before; grown > 200<<10 || index.Len() != 1000 {
		t.Errorf("%d patterns take %d bytes more than they did", index.Len(), grown)
	}
}

func manyNames(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint("chat.room.username", i))
	}
	return names
}

func BenchmarkAThousandPatternsThatDoNotMatch(b *testing.B) {
	names := manyNames(1 << 16)
	for _, shape := range slices.Concat(shapes, classShapes) {
		b.Run(shape, func(b *testing.B) {
			index := indexOf(b, shape)
			for i := 0; b.Loop(); i++ {
				index.Each(names[i%len(names)], func(int) { b.Fatal("a pattern matched") })
			}
		})
	}
}

func BenchmarkAThousandPatternsOfMixedShapes(b *testing.B) {
	var index Index[int]
	for i := range 1000 {
		_ = index.Add(fmt.Sprintf(classShapes[i%len(classShapes)], i), i)
	}
	names := manyNames(1 << 16)
	for i := 0; b.Loop(); i++ {
		index.Each(names[i%len(names)], func(int) { b.Fatal("a pattern matched") })
	}
}

// Every pattern stays possible at every character, and the default limits allow nothing longer.
func BenchmarkTheCostliestPatterns(b *testing.B) {
	for _, char := range []string{"a", "世"} {
		b.Run(char, func(b *testing.B) {
			var index Index[int]
			for i := range 1000 {
				_ = index.Add(fmt.Sprintf("*%s[^%c][^%[3]s]*", strings.Repeat(char, 120), '界'+i, char), i)
			}
			name := "b" + strings.Repeat(char, 254)
			for b.Loop() {
				index.Each(name, func(int) { b.Fatal("a pattern matched") })
			}
		})
	}
}

func BenchmarkAPatternComesAndGoes(b *testing.B) {
	for _, shape := range []string{"chat.*.user%d", "*[%d][!]"} {
		b.Run(shape, func(b *testing.B) {
			index, pattern := indexOf(b, shape), fmt.Sprintf(shape, 1000)
			for b.Loop() {
				_ = index.Add(pattern, 0)
				index.Remove(pattern)
			}
		})
	}
}
