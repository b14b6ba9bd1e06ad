package store

import "testing"

func TestAMarkKeepsWhatItWasSetTo(t *testing.T) {
	s, err := Open(Options{DataDir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	want := uint64(9)
	for _, next := range []uint64{3, 0, 7, 7} {
		mark, err := s.OpenMark("mark", 9)
		if err != nil {
			t.Fatal(err)
		}
		if mark.Value() != want {
			t.Errorf("a mark set to %d opens at %d", want, mark.Value())
		}
		mark.Set(next)
		want = next
	}
}
