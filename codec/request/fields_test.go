package request

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestEveryLineOfANameIsFoundWhereverItIs(t *testing.T) {
	// The first two share a slot, as do the next two.
	names := []string{"Cookie", "Sec-WebSocket-Protocol", "Accept-Encoding", "Accept-Language", "Origin", "X"}
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		raw, want := "GET / HTTP/1.1\r\n", map[string][]string{}
		for i := range random.IntN(8) {
			if random.IntN(8) == 0 {
				raw += "Padding: " + strings.Repeat("p", 40_000) + "\r\n"
			}
			name := names[random.IntN(len(names))]
			raw += fmt.Sprintf("%s: %d\r\n", strings.ToUpper(name), i)
			want[name] = append(want[name], fmt.Sprint(i))
		}
		var h Head
		if err := h.Parse([]byte(raw + "\r\n")); err != nil {
			t.Fatal(err)
		}
		for _, name := range names {
			var got []string
			for value := range h.Values(name) {
				got = append(got, string(value))
			}
			if !slices.Equal(got, want[name]) {
				t.Fatalf("%s is %q, not %q, in %q", name, got, want[name], strings.ReplaceAll(raw, "pp", ""))
			}
		}
	}
}
