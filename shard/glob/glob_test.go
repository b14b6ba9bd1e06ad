package glob

import (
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
		p, err := Compile(c.pattern)
		if err != nil {
			t.Fatal(err)
		}
		for i, name := range append(c.yes, c.no...) {
			if got := p.Match(name); got != (i < len(c.yes)) {
				t.Errorf("%q matching %q = %v", c.pattern, name, got)
			}
		}
	}
}

func TestAnUnclosedClassIsAnError(t *testing.T) {
	for _, pattern := range []string{"[", "a[bc", `[a\]`, "[^"} {
		if _, err := Compile(pattern); err == nil {
			t.Errorf("%q compiled", pattern)
		}
	}
}

// exhaustive tries every split, which is plainly right and exponential.
func exhaustive(steps []step, name []rune) bool {
	switch {
	case len(steps) == 0:
		return len(name) == 0
	case steps[0].star:
		return exhaustive(steps[1:], name) || len(name) > 0 && exhaustive(steps, name[1:])
	}
	return len(name) > 0 && steps[0].accepts(name[0]) && exhaustive(steps[1:], name[1:])
}

func FuzzAgreesWithExhaustiveSearch(f *testing.F) {
	f.Add("a*[^b-d]?*", "axx世y")
	f.Add(`*\*`, "**")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		p, err := Compile(pattern)
		if err != nil || strings.Count(pattern, "*") > 4 || len(name) > 24 {
			return
		}
		if got := p.Match(name); got != exhaustive(p.steps, []rune(name)) {
			t.Fatalf("%q matching %q = %v", pattern, name, got)
		}
	})
}
