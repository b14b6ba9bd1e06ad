package log_test

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// shortLog returns a log of three records, and rules that capture it as the text "state".
func shortLog(t *testing.T) (*store.Store, log.Snapshots, log.CompactRules) {
	s := storetest.Open(t, store.Options{DataDir: t.TempDir()})
	snapshots := must(log.OpenSnapshots(t.Context(), s, "document", "snapshots"))(t)
	for range 3 {
		must(snapshots.Log.Write(t.Context(), snapshots.Log.Message(log.Announced, []byte("x"))))(t)
	}
	return s, snapshots, log.CompactRules{
		Size:    func() int { return len("state") },
		Capture: func(context.Context) (uint64, io.WriterTo, error) { return 3, strings.NewReader("state"), nil },
	}
}

func logStart(t *testing.T, snapshots log.Snapshots) uint64 {
	return must(snapshots.Log.State(t.Context()))(t).FirstSeq
}

func TestAShortLogIsCompactedOnlyByForce(t *testing.T) {
	_, snapshots, rules := shortLog(t)
	c := log.NewCompactor(snapshots, rules)
	if err := c.Compact(t.Context(), false); err != nil || logStart(t, snapshots) != 1 {
		t.Errorf("without force the log starts at %d: %v", logStart(t, snapshots), err)
	}
	if err := c.Compact(t.Context(), true); err != nil || logStart(t, snapshots) != 3 {
		t.Errorf("with force the log starts at %d: %v", logStart(t, snapshots), err)
	}
	if latest := must(snapshots.Latest(t.Context()))(t); latest.Position != 3 || latest.Size != len("state") {
		t.Errorf("the snapshot is %+v", latest)
	}
}

func TestALogThatAnotherNodeLeftUntrimmedIsTrimmed(t *testing.T) {
	_, snapshots, rules := shortLog(t)
	must(snapshots.Write(t.Context(), log.Snapshot{}, 2, strings.NewReader("older")))(t)
	if err := log.NewCompactor(snapshots, rules).Compact(t.Context(), false); err != nil || logStart(t, snapshots) != 2 {
		t.Errorf("the log starts at %d: %v", logStart(t, snapshots), err)
	}
}

func TestAForcedSnapshotThatFailsIsTriedAgainUnasked(t *testing.T) {
	for _, failure := range []error{store.ErrConflict, store.ErrFull} {
		s, snapshots, rules := shortLog(t)
		size, capture := 100, rules.Capture
		rules.Size = func() int { return size }
		rules.Capture = func(ctx context.Context) (uint64, io.WriterTo, error) {
			if size == 100 {
				size-- // which spares the wait after a failure
				return 0, nil, failure
			}
			return capture(ctx)
		}
		c := log.NewCompactor(snapshots, rules)
		s.Go(c.Run)
		c.Force()
		storetest.Await(t, "a trim after "+failure.Error(), func() bool { return logStart(t, snapshots) == 3 })
	}
}
