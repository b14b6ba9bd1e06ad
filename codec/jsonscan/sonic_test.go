package jsonscan

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	sonicutf8 "github.com/bytedance/sonic/utf8"
)

// The gateway relies on sonic's check of UTF-8 for text that this package does not read.
func FuzzSonicChecksUTF8AsTheStandardLibraryDoes(f *testing.F) {
	for _, piece := range slices.Concat(inText, damage) {
		f.Add([]byte(piece))
	}
	f.Fuzz(func(t *testing.T, piece []byte) {
		for _, fill := range []string{"x", "é"} {
			for before := range 2*blockSize + 2 {
				text := slices.Concat([]byte(strings.Repeat(fill, before)), piece, []byte(spaces+spaces))
				checkSonicUTF8(t, text)
				checkSonicUTF8(t, text[:len(text)-2*len(spaces)])
			}
		}
	})
}

func checkSonicUTF8(t *testing.T, text []byte) {
	if got := sonicutf8.Validate(text); got != utf8.Valid(text) {
		t.Fatalf("sonic's Validate(%q) = %v", text, got)
	}
}
