package jsonscan

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/sys/unix"
)

// onEachPath runs f with the portable code, and then with vectors if the processor has them.
func onEachPath(f func(path string)) {
	had := hasVectors
	defer func() { hasVectors = had }()
	hasVectors = false
	f("portable")
	if had {
		hasVectors = true
		f("vector")
	}
}

// checkPathsAgree compares results and errors. The portable code would hide a vector path that gives up on valid text,
// so that is also called alone.
func checkPathsAgree(t *testing.T, data []byte, depth Depth) {
	type outcome struct {
		value          []byte
		members, inner Members
		elements       [][]byte
		errs           [4]error
	}
	var outcomes []outcome
	onEachPath(func(string) {
		var o outcome
		o.value, o.errs[0] = depth.Valid(data)
		o.members, o.errs[1] = depth.Object(nil, data)
		o.elements, o.errs[2] = depth.Array(nil, data)
		_, o.inner, o.errs[3] = depth.Nested(nil, nil, data)
		outcomes = append(outcomes, o)
	})
	if !hasVectors {
		return
	}
	if !reflect.DeepEqual(outcomes[0], outcomes[1]) {
		t.Fatalf("%q:\nportable %q\nvector   %q", data, outcomes[0], outcomes[1])
	}
	value, err := min(depth, maxVectorDepth).Valid(data)
	if err != nil {
		return
	}
	s, end := scanner{data: value}, len(value)
	switch value[0] {
	case '"':
		end = s.vectorText(1)
	case '[', '{':
		end = s.vectorContainer(0, int(depth))
	}
	if end != len(value) {
		t.Fatalf("the vector path ends %q at %d", value, end)
	}
}

var (
	scalars = strings.Fields(`0 -0 7 10 -12 1234567890123456789 0.5 -0.05 100.001 1e5 0E0 1e-05 -2.50E+10 true false null`)
	inText  = []string{
		`a`, ` `, `é`, `世`, `😀`, "\x7f", "\ufffd", "\U0010ffff", `\"`, `\\`, `\\\\\"`, `\/`, `\b`, `\f`, `\n`, `\r`, `\t`,
		`\u00e9`, `\uD83d\udE0F`, `u`, `{`, `]`, `,`, `:`, `0.`, strings.Repeat("x", 70), strings.Repeat(`\\`, 35),
	}
	damage = append(strings.Fields(`" \ , : [ ] { } [] {} "" "a": 0 00 1 - + . .5 e E e1 t true nul x \u \u12 \u123g \x /`),
		"", " ", "\n", "\x00", "\x1f", "\x0c", "\x80", "\xc3", "\xc0\x80", "\xe4\xb8", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xff", "é")
)

// writer makes random valid JSON.
type writer struct {
	*rand.Rand
	out []byte
}

func (w *writer) add(choices ...string) { w.out = append(w.out, choices[w.IntN(len(choices))]...) }

func (w *writer) space() {
	if w.IntN(8) == 0 {
		w.add(" ", "\t", "\r\n", "\n    ", spaces+" ")
	}
}

func (w *writer) text() {
	w.add(`"`)
	for range w.IntN(1 << w.IntN(5)) {
		w.add(inText...)
	}
	w.add(`"`)
}

func (w *writer) value(depth int) {
	w.space()
	defer w.space()
	switch kind := w.IntN(6); {
	case kind == 0:
		w.text()
	case kind < 3 || depth == 0:
		w.add(scalars...)
	default:
		w.container(depth)
	}
}

func (w *writer) container(depth int) {
	brackets := []string{"[]", "{}"}[w.IntN(2)]
	w.add(brackets[:1])
	w.space()
	for i := range w.IntN(5) {
		if i > 0 {
			w.add(",")
		}
		if brackets == "{}" {
			w.space()
			w.text()
			w.space()
			w.add(":")
		}
		w.value(depth - 1)
	}
	w.add(brackets[1:])
}

func TestRandomDocumentsAndTheirDamagedCopiesAreJudgedAlike(t *testing.T) {
	w := writer{Rand: rand.New(rand.NewPCG(1, 2))}
	for range 1500 {
		w.out = w.out[:0]
		w.container(4)
		checkPathsAgree(t, w.out, MaxDepth)
		checkPathsAgree(t, w.out, Depth(w.IntN(4)))
		checkAgainstEncodingJSON(t, w.out)
		for range 8 {
			at := w.IntN(len(w.out))
			damaged := slices.Concat(w.out[:at], []byte(damage[w.IntN(len(damage))]), w.out[at+w.IntN(2):])
			checkPathsAgree(t, damaged, MaxDepth)
			checkAgainstEncodingJSON(t, damaged)
		}
	}
}

func TestEveryTokenIsJudgedAlikeAcrossEveryBoundary(t *testing.T) {
	values := slices.Concat(samples, scalars, damage, strings.Fields(`-01 1.2.3 1.23456.7 1-2 --1 +1 1e5.5 1e5e5 1e--5 1.e5
		truee true1 1true fals nulll "a""b" "a"1 1"a" {"a":1:2} {"a","b"} {1:2} {"a":1,2} {[]:1} ["a":1] [[],] [,1] {,} [{]} []] [][]`))
	for _, text := range slices.Concat(inText, damage) {
		values = append(values, `"`+text+`"`)
	}
	check := func(document string) {
		checkPathsAgree(t, []byte(document), MaxDepth)
		checkAgainstEncodingJSON(t, []byte(document))
	}
	for before := range 2*blockSize + 2 {
		for _, value := range values {
			check("[" + strings.Repeat(" ", before) + value + `,"long enough for the vector path"]`)
		}
		for _, text := range slices.Concat(inText, damage) {
			check(`"` + strings.Repeat("x", before) + text + strings.Repeat("x", shortTextRest) + `"`)
			check(`"` + strings.Repeat("x", shortTextRest+before) + text + `"`)
		}
	}
}

// The tables of the vector path are indexed by bytes, so each byte is tried in each role.
func TestEveryByteIsJudgedAlike(t *testing.T) {
	for c := range 256 {
		for _, form := range []string{`%s`, `1%s`, `%s1`, `1%s1`, `1e%s1`, `null%s`, `%s]`, `[%s`, `{"a"%s1}`, `"%s"`, `"\%s"`, `"\u123%s"`} {
			document := []byte("[" + fmt.Sprintf(form, []byte{byte(c)}) + spaces + "]")
			checkPathsAgree(t, document, MaxDepth)
			checkAgainstEncodingJSON(t, document)
		}
	}
}

func TestTheVectorPathChecksUTF8AsTheStandardLibraryDoes(t *testing.T) {
	if !hasVectors {
		t.Skip("this processor or build has no vector path")
	}
	text := make([]byte, 0, 2*blockSize)
	for pair := range 1 << 16 {
		first, second := byte(pair>>8), byte(pair)
		if min(first, second) < ' ' || first == '"' || second == '"' || first == '\\' || second == '\\' {
			continue
		}
		for _, rest := range []string{"", "\x80", "\xbf\x80", "\x80\x80\x80"} {
			text = append(append(text[:0], '"'), spaces[:28+pair%37]...)
			text = append(append(append(text, first, second), rest...), '"')
			checkSonicUTF8(t, text)
			s := scanner{data: text}
			if got := s.vectorText(1) != failed; got != utf8.Valid(text) {
				t.Fatalf("%q: valid = %v", text, got)
			}
		}
	}
}

func TestTheDepthLimitIsExactOnBothPaths(t *testing.T) {
	for _, limit := range []Depth{1, 2, maxVectorDepth - 1, maxVectorDepth, maxVectorDepth + 1, 64, 65, MaxDepth} {
		for depth := max(1, int(limit)-1); depth <= int(limit)+1; depth++ {
			for _, level := range [][2]string{{"[", "]"}, {`{"a":`, "}"}} {
				document := []byte(strings.Repeat(level[0], depth) + "1" + spaces + strings.Repeat(level[1], depth))
				checkPathsAgree(t, document, limit)
				if _, err := limit.Valid(document); errors.Is(err, ErrTooDeep) != (depth > int(limit)) {
					t.Errorf("%d levels under a limit of %d: %v", depth, limit, err)
				}
			}
		}
	}
}

func TestNothingAroundTheInputIsRead(t *testing.T) {
	size := unix.Getpagesize()
	pages, err := unix.Mmap(-1, 0, 3*size, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(pages) }()
	page := pages[size : 2*size]
	if err := unix.Mprotect(page, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	for _, unit := range []string{record, `"世界\u00e9\\"`, `"` + spaces + `"`, `false`, `1e+5`} {
		for _, whole := range []string{"[" + strings.Repeat(unit+",", 99), string(AppendString(nil, strings.Repeat(unit, 99)))} {
			for n := range shortTextRest + 2*blockSize {
				for _, end := range []string{"", "]", `"`} {
					document := whole[:n] + end
					for _, place := range [][]byte{page[:len(document)], page[size-len(document):]} {
						copy(place, document)
						checkPathsAgree(t, place, MaxDepth)
						checkSonicUTF8(t, place)
					}
				}
			}
		}
	}
}
