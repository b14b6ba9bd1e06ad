package glob

import (
	"fmt"
	"maps"
	"math/rand/v2"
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

func TestTheIndexAgreesWithTryingEveryPattern(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var index Index[string]
	model := map[string]bool{}
	for step := range 6000 {
		if filling := step/1000%2 == 0; filling || len(model) == 0 {
			pattern := randomText(random, 6, "a", "b", "ab", "世", "\ufffd", "*", "*", "?", "[ab]", "[^a]", `\*`, `\a`)
			if err := index.Add(pattern, pattern); err != nil {
				t.Fatal(err)
			}
			model[pattern] = true
		} else {
			pattern := slices.Sorted(maps.Keys(model))[random.IntN(len(model))]
			index.Remove(pattern)
			delete(model, pattern)
		}
		name := randomText(random, 5, "a", "b", "ab", "世", "*", "\xff")
		var want []string
		for pattern := range model {
			if Match(pattern, name) {
				want = append(want, pattern)
			}
		}
		slices.Sort(want)
		for range 2 { // the second lookup may come from the cache
			var got []string
			index.Each(name, func(pattern string) { got = append(got, pattern) })
			slices.Sort(got)
			if !slices.Equal(got, want) || index.Len() != len(model) {
				t.Fatalf("%q matches %q, want %q", name, got, want)
			}
		}
	}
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

func TestALookupTriesFewOfAThousandPatterns(t *testing.T) {
	for _, shape := range shapes {
		if matches, tried := indexOf(t, shape).search(nil, unmatched); len(matches) > 0 || tried > 30 {
			t.Errorf("%s: %d matches among %d tried", shape, len(matches), tried)
		}
	}
}

func TestARepeatedLookupAllocatesNothing(t *testing.T) {
	for _, shape := range append(shapes, "*[%d][!]") {
		index := indexOf(t, shape)
		if n := testing.AllocsPerRun(10, func() { index.Each(unmatched, func(int) {}) }); n > 0 {
			t.Errorf("%s: %v allocations", shape, n)
		}
	}
}

func BenchmarkAThousandPatternsThatDoNotMatch(b *testing.B) {
	for _, shape := range append(shapes, "*[%d][!]") {
		b.Run(shape, func(b *testing.B) {
			index := indexOf(b, shape)
			for b.Loop() {
				index.Each(unmatched, func(int) { b.Fatal("a pattern matched") })
			}
		})
	}
}
