package store

import "testing"

func TestAMarkKeepsWhatItWasSetTo(t *testing.T) {
	dir, err := openDataDir(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.close()
	want := uint64(9)
	for _, next := range []uint64{3, 0, 7, 7} {
		mark, err := dir.openMark("mark", 9)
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
