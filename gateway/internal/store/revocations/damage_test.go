package revocations

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// use opens the list in a data directory, and closes it after fn.
func use(t *testing.T, dir string, fn func(*List)) {
	s := must(store.Open(store.Options{DataDir: dir, Fsync: store.FsyncInterval}))
	defer s.Close()
	l, err := Open(t.Context(), s, &limit.Limit{Max: 10}, func(string) {})
	if err != nil {
		t.Fatal(err)
	}
	fn(l)
}

// headerSize is the bytes of a stored message before its subject: its length, sequence, time and subject's length.
const headerSize = 22

func TestAFlippedBitInAnyPartOfARecordChangesNoRevocation(t *testing.T) {
	t.Parallel()
	image, want := t.TempDir(), ""
	use(t, image, func(l *List) {
		for _, user := range []string{"ann", "bob", "cat"} {
			must(l.Revoke(t.Context(), user, time.Hour))
		}
		must(l.Revoke(t.Context(), "ann", 0))
		must(l.Lift(t.Context(), "bob"))
		want = fmt.Sprint(l.Page("", 10))
	})
	_ = os.Remove(filepath.Join(image, "reserve")) // it is large, and only Linux has it
	for _, kind := range []string{mainKind, copyKind} {
		file := filepath.Join("jetstream", "$G", "streams", "signalbox_"+kind, "msgs", "1.blk")
		data := must(os.ReadFile(filepath.Join(image, file)))
		// The record that makes ann's revocation permanent. An older one would show if it were lost.
		body := bytes.LastIndex(data, []byte(`{"user":"ann"`))
		start := bytes.LastIndex(data[:body], []byte("signalbox."+kind)) - headerSize
		for part, at := range map[string]int{
			"length": start, "sequence": start + 4, "subject's length": start + 20, "subject": start + 50, "body": body + 10, "end": len(data) - 1,
		} {
			t.Run(kind+"/"+part, func(t *testing.T) {
				dir, damaged := t.TempDir(), slices.Clone(data)
				damaged[at] ^= 8
				if err := os.CopyFS(dir, os.DirFS(image)); err != nil {
					t.Fatal(err)
				}
				if err := os.WriteFile(filepath.Join(dir, file), damaged, 0o600); err != nil {
					t.Fatal(err)
				}
				use(t, dir, func(l *List) { expectWhole(t, l, want) })
			})
		}
	}
}

// JetStream cuts a damaged file off when it first reads it, and corrects the stream's end later still. At its start it
// reads only for the last record, so without that record the correction always comes after the stream has been opened.
func TestAnEndThatIsFoundLostAfterTheOpeningIsRepaired(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{mainKind, copyKind} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			dir, want := t.TempDir(), ""
			use(t, dir, func(l *List) {
				for _, user := range []string{"ann", "bob", "cat", "dan"} {
					must(l.Revoke(t.Context(), user, time.Hour))
				}
				if err := l.purge(t.Context(), []entry{l.remembered()["dan"]}); err != nil {
					t.Fatal(err)
				}
				want = fmt.Sprint(l.Page("", 10))
				time.Sleep(l.streams.main.Config.Duplicates) // JetStream also reads what is younger than this
			})
			file := filepath.Join(dir, "jetstream", "$G", "streams", "signalbox_"+kind, "msgs", "1.blk")
			data := must(os.ReadFile(file))
			before, _, _ := bytes.Cut(data, []byte(`{"user":"bob"`))
			data[bytes.LastIndex(before, []byte("signalbox."+kind))-headerSize] ^= 8
			if err := os.WriteFile(file, data, 0o600); err != nil {
				t.Fatal(err)
			}
			for range 2 {
				use(t, dir, func(l *List) { expectWhole(t, l, want) })
			}
		})
	}
}

// expectWhole checks the list, and that both streams have all of it.
func expectWhole(t *testing.T, l *List, want string) {
	t.Helper()
	if got := fmt.Sprint(l.Page("", 10)); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	s := must(l.streams.survey(t.Context(), nil))
	if s.main.damage != nil || s.copy.damage != nil || s.lacking(s.main) != nil || s.lacking(s.copy) != nil {
		t.Errorf("the streams are not whole again: %+v", s)
	}
}

func TestAStreamThatHasGoneIsWrittenAgainUnlessBothHave(t *testing.T) {
	t.Parallel()
	dir, want := t.TempDir(), ""
	use(t, dir, func(l *List) {
		must(l.Revoke(t.Context(), "ann", 0))
		want = fmt.Sprint(l.Page("", 10))
	})
	remove := func(kind string) {
		if err := os.RemoveAll(filepath.Join(dir, "jetstream", "$G", "streams", "signalbox_"+kind)); err != nil {
			t.Fatal(err)
		}
	}
	for _, kind := range []string{mainKind, copyKind} {
		remove(kind)
		use(t, dir, func(l *List) { expectWhole(t, l, want) })
	}
	remove(mainKind)
	remove(copyKind)
	expectRefusal(t, dir)
}

func TestTwoStreamsThatHaveLostTheirEndsDoNotOpen(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	use(t, dir, func(l *List) { must(l.Revoke(t.Context(), "ann", 0)) })
	for _, name := range StreamNames("signalbox") {
		if err := os.RemoveAll(filepath.Join(dir, "jetstream", "$G", "streams", name, "msgs")); err != nil {
			t.Fatal(err)
		}
	}
	expectRefusal(t, dir)
	expectRefusal(t, dir)
}

// expectRefusal checks that the list does not open, and that the error names a mark.
func expectRefusal(t *testing.T, dir string) {
	t.Helper()
	s := must(store.Open(store.Options{DataDir: dir, Fsync: store.FsyncInterval}))
	defer s.Close()
	_, err := Open(t.Context(), s, &limit.Limit{Max: 10}, func(string) {})
	if !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), store.MarkSuffix) {
		t.Errorf("got %v", err)
	}
}
