package history

import (
	"errors"
	"testing"
)

func TestAFenceRefusesAnotherTermAlsoAfterARestart(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	n := open(t, where, Options{})
	expect := func(term uint64, text string, want error) {
		t.Helper()
		if _, err := n.try("a", Publication{Term: term, Data: []byte(text)}); !errors.Is(err, want) {
			t.Fatalf("%s, of term %d, got %v", text, term, err)
		}
	}
	n.must(n.history.Fence(t.Context(), 1))
	expect(1, "first", nil)
	n.must(n.history.Fence(t.Context(), 2))
	expect(1, "late", ErrFenced)
	expect(0, "anybody", nil)
	n.tidy()
	n.close()

	n = open(t, where, Options{})
	expect(1, "later", ErrFenced)
	expect(2, "second", nil)
	n.holds("a", "a1=first", "a2=anybody", "a3=second")
}
