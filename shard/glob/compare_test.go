package glob_test

import (
	"math/big"
	"testing"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// sequences returns every text of up to most parts.
func sequences(most int, parts ...string) []string {
	all := []string{""}
	for start := 0; most > 0; most-- {
		longest := all[start:]
		start = len(all)
		for _, text := range longest {
			for _, part := range parts {
				all = append(all, text+part)
			}
		}
	}
	return all
}

func TestOverlapAndCoversAgreeWithMatch(t *testing.T) {
	patterns, names := sequences(3, "a", "é", "*", "?", "[^a]", "[]"), sequences(6, "a", "é", "z")
	matches := make([]big.Int, len(patterns))
	for i, pattern := range patterns {
		for j, name := range names {
			if glob.Match(pattern, name) {
				matches[i].SetBit(&matches[i], j, 1)
			}
		}
	}
	var common big.Int
	for i, a := range patterns {
		for j, b := range patterns {
			common.And(&matches[i], &matches[j])
			if got := glob.Overlap(a, b); got != (common.Sign() != 0) {
				t.Fatalf("Overlap(%q, %q) = %v", a, b, got)
			}
			if glob.Covers(a, b) && common.Cmp(&matches[j]) != 0 {
				t.Fatalf("%q is said to cover %q", a, b)
			}
		}
	}
}

func TestCoversFindsTheUsualCases(t *testing.T) {
	for _, c := range [][2]string{
		{"*", ""}, {"px.*", "px.*"}, {"px.*", "px.eu.*"}, {"px.*", "px.*.bid"}, {"*.bid", "px.*.bid"}, {"p?.[a-z]*", "px.[b-d]?"}, {"a*", `a\*`},
	} {
		if !glob.Covers(c[0], c[1]) {
			t.Errorf("%q is not said to cover %q", c[0], c[1])
		}
	}
}
