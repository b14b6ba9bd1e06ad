package glob

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern string
		yes, no []string
	}{
		{"", []string{""}, []string{"a"}},
		{"*", []string{"", "a/b.c"}, nil},
		{"room", []string{"room"}, []string{"rooms", "aroom", "Room"}},
		{"a*b*c", []string{"abc", "aXbbYcc"}, []string{"ab", "abcd"}},
		{"h?llo", []string{"hello", "h😀llo"}, []string{"hllo", "heello"}},
		{"[a-cx]", []string{"b", "x"}, []string{"d", "-", ""}},
		{"[c-a]", []string{"b"}, []string{"d"}},
		{"[^a]", []string{"b", "世"}, []string{"a", ""}},
		{`[\]a-]`, []string{"]", "-", "a"}, []string{`\`}},
		{`\*\[a\`, []string{`*[a\`}, []string{`x[a\`}},
		{strings.Repeat("a*", 100) + "b", nil, []string{strings.Repeat("a", 255)}},
	} {
		if err := Check(c.pattern); err != nil {
			t.Fatal(err)
		}
		for i, name := range append(c.yes, c.no...) {
			if got := Match(c.pattern, name); got != (i < len(c.yes)) {
				t.Errorf("%q matching %q = %v", c.pattern, name, got)
			}
		}
	}
}

func TestAnUnclosedClassIsAnError(t *testing.T) {
	for _, pattern := range []string{"[", "a[bc", `[a\]`, "[^"} {
		if Check(pattern) == nil {
			t.Errorf("%q was accepted", pattern)
		}
	}
}

func TestAQuotedTextMatchesOnlyItself(t *testing.T) {
	texts := []string{"", "a", "*", "?", "[a]", "[", `\`, `\a`, "a*", "世"}
	for _, text := range texts {
		for _, name := range texts {
			if got := Match(Quote(text), name); got != (name == text) {
				t.Errorf("%q matching %q = %v", Quote(text), name, got)
			}
		}
	}
}

func TestAListMatchesWhatAnyOfItsPatternsDoes(t *testing.T) {
	list, err := NewList([]string{`a\`, "", "b*"})
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]bool{`a\`: true, "": true, "bc": true, "a": false, "c": false, "a\xff": false} {
		if list.Match(name) != want {
			t.Errorf("matching %q is not %v", name, want)
		}
	}
	if none, _ := NewList(nil); !none.Empty() || none.Match("") || list.Empty() {
		t.Error("only the list without patterns is empty, and it matches nothing")
	}
	if _, err := NewList([]string{"a", "["}); err == nil {
		t.Error("an unclosed class was accepted")
	}
}

// exhaustive tries every split, which is plainly right and exponential.
func exhaustive(pattern string, name []rune) bool {
	switch {
	case pattern == "":
		return len(name) == 0
	case pattern[0] == '*':
		return exhaustive(pattern[1:], name) || len(name) > 0 && exhaustive(pattern, name[1:])
	case len(name) == 0:
		return false
	}
	rest, ok := step(pattern, name[0])
	return ok && exhaustive(rest, name[1:])
}

func FuzzAgreesWithExhaustiveSearch(f *testing.F) {
	f.Add("a*[^b-d]?*", "axx世y")
	f.Add(`*\*`, "**")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		if Check(pattern) != nil || strings.Count(pattern, "*") > 4 || len(name) > 24 {
			return
		}
		if got := Match(pattern, name); got != exhaustive(pattern, []rune(name)) {
			t.Fatalf("%q matching %q = %v", pattern, name, got)
		}
	})
}

func TestRandomPatternsAgreeWithExhaustiveSearch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100_000 {
		pattern := randomText(random, 6, "a", "b", "ab", "世", "\ufffd", "*", "*", "?", "[ab]", "[^a]", "[", "]", `\`)
		name := randomText(random, 6, "a", "b", "ab", "世", "*", "?", "[", "]", `\`, "\xff", "\xe4")
		if got := Match(pattern, name); got != exhaustive(pattern, []rune(name)) {
			t.Fatalf("%q matching %q = %v", pattern, name, got)
		}
	}
}

// A token's globs are tried in turn for each publication, as are those of --history.
func BenchmarkAHundredPatternsInTurn(b *testing.B) {
	for _, shape := range []string{"chat.room%d.inbox", "*.room%d.inbox"} {
		b.Run(shape, func(b *testing.B) {
			patterns := make([]string, 100)
			for i := range patterns {
				patterns[i] = fmt.Sprintf(shape, i)
			}
			list, err := NewList(patterns)
			if err != nil {
				b.Fatal(err)
			}
			for b.Loop() {
				if !list.Match("chat.room99.inbox") {
					b.Fatal("the last pattern did not match")
				}
			}
		})
	}
}
