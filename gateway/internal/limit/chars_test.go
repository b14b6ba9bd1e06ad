package limit

import (
	"math/rand/v2"
	"testing"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

func TestCharactersAreCountedExactly(t *testing.T) {
	chars := New(metrics.New(), config.Limits{}).PacketChars
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "\x7f", "é", "世", "😀", "\x80", "\xe4\xb8", "\xff"}
	for range 2000 {
		var text []byte
		kinds := 1 + random.IntN(len(pieces))
		for range 1 + random.IntN(80) {
			text = append(text, pieces[random.IntN(kinds)]...)
		}
		for _, over := range []int{0, 1} {
			chars.Max = utf8.RuneCount(text) - over
			if err := chars.CheckChars(text); (err != nil) != (over > 0) {
				t.Fatalf("CheckChars(%q) under a limit of %d = %v", text, chars.Max, err)
			}
			if err := chars.CheckJSONChars(text); utf8.Valid(text) && (err != nil) != (over > 0) {
				t.Fatalf("CheckJSONChars(%q) under a limit of %d = %v", text, chars.Max, err)
			}
		}
	}
}
