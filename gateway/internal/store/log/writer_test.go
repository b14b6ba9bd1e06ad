package log

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

var (
	errTooMany = errors.New("too many")
	errOutage  = errors.New("outage")
)

// heldWriter is a Writer of numbers, each as large as its value. A batch lasts until the test sends its outcome.
type heldWriter struct {
	*Writer[int]
	batches  [][]int
	outcome  chan error
	finished []string
	stop     context.CancelFunc
}

func startHeldWriter(t *testing.T, rules WriteRules[int]) *heldWriter {
	w := &heldWriter{outcome: make(chan error)}
	rules.Commit = func(ctx context.Context, batch []int) error {
		w.batches = append(w.batches, slices.Clone(batch))
		select {
		case err := <-w.outcome:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	rules.Finish = func(write int, err error) { w.finished = append(w.finished, fmt.Sprint(write, " ", err)) }
	w.Writer = NewWriter(rules)
	var ctx context.Context
	ctx, w.stop = context.WithCancel(t.Context())
	go w.Run(ctx)
	return w
}

func (w *heldWriter) submit(writes ...int) (err error) {
	for _, write := range writes {
		err = errors.Join(err, w.Submit(write, func() (int, error) { return write, nil }))
		synctest.Wait()
	}
	return err
}

func (w *heldWriter) answer(outcomes ...error) {
	for _, err := range outcomes {
		w.outcome <- err
		synctest.Wait()
	}
}

func expect[T any](t *testing.T, got T, want string) {
	t.Helper()
	if fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestWritesThatWaitTogetherShareABatchWithinItsBounds(t *testing.T) {
	for want, rules := range map[string]WriteRules[int]{
		"[[1] [2 3 4 5]]":       {},
		"[[1] [2 3] [4 5]]":     {BatchBytes: 5},
		"[[1] [2 3 4] [5]]":     {Fit: func(waiting []int) int { return min(len(waiting), 3) }},
		"[[1] [2] [3] [4] [5]]": {MinBatch: 5},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := startHeldWriter(t, rules)
			expect(t, w.submit(1, 2, 3, 4, 5), "<nil>")
			close(w.outcome)
			w.Drain(time.Hour)
			expect(t, w.batches, want)
			expect(t, w.finished, "[1 <nil> 2 <nil> 3 <nil> 4 <nil> 5 <nil>]")
		})
	}
}

func TestWhatWaitsIsBoundedAndARefusedWriteIsNeverFinished(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := startHeldWriter(t, WriteRules[int]{MaxWrites: 3, MaxBytes: 10, Full: errTooMany})
		expect(t, w.submit(99, 4, 5), "<nil>") // the first is too large, but alone
		expect(t, w.submit(2), "too many")
		expect(t, w.Submit(1, func() (int, error) { return 1, store.ErrFull }), store.ErrFull.Error())
		expect(t, w.submit(1), "<nil>")
		expect(t, w.submit(0), "too many")
		w.answer(nil)
		expect(t, w.submit(10), "<nil>")
		w.answer(nil, nil)
		expect(t, w.finished, "[99 <nil> 4 <nil> 5 <nil> 1 <nil> 10 <nil>]")
	})
}

func TestOnlyAnOutageFailsTheWritesBehindABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := startHeldWriter(t, WriteRules[int]{MaxBytes: 9, Full: errTooMany, Outage: func(err error) bool { return errors.Is(err, errOutage) }})
		expect(t, w.submit(1, 2), "<nil>")
		w.answer(errTooMany)
		expect(t, w.submit(3, 4), "<nil>")
		w.answer(errOutage)
		expect(t, w.submit(5, 4, 5), "<nil>")
		w.answer(nil, nil)
		expect(t, w.batches, "[[1] [2] [5] [4 5]]")
		expect(t, w.finished, "[1 too many 2 outage 3 outage 4 outage 5 <nil> 4 <nil> 5 <nil>]")
	})
}

func TestAWriterThatStopsFinishesEveryWriteAndCommitsNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := startHeldWriter(t, WriteRules[int]{})
		expect(t, w.submit(1, 2), "<nil>")
		w.Drain(time.Second)
		expect(t, w.submit(3), store.ErrClosing.Error())
		w.stop()
		synctest.Wait()
		expect(t, w.batches, "[[1]]")
		expect(t, w.finished, fmt.Sprintf("[1 %v 2 %[1]v]", store.ErrClosing))
	})
}

func TestSendersThatWaitForTheirAnswersDoNotSplitIntoTwoGroups(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		idle := make(chan struct{}, 1)
		w := startHeldWriter(t, WriteRules[int]{MinBatch: 2, Idle: func() { idle <- struct{}{} }})
		expect(t, w.submit(1, 2, 3), "<nil>")
		w.answer(nil)
		expect(t, w.submit(4, 5), "<nil>")
		time.Sleep(maxGather) // the time that the batch takes, on the bubble's clock
		w.answer(nil)
		expect(t, w.submit(2, 3), "<nil>")
		w.answer(nil)
		expect(t, w.batches, "[[1] [2 3] [4 5 2 3]]")
		<-idle
	})
}
