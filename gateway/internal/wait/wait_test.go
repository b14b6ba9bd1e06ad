package wait

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepEndsWithItsContextAndSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
		defer cancel()
		start := time.Now()
		first, second := Sleep(ctx, time.Minute), Sleep(ctx, time.Minute)
		if !first || second || time.Since(start) != 90*time.Second {
			t.Errorf("got %v and %v after %v", first, second, time.Since(start))
		}
	})
}

func TestBackoffDoublesItsPausesUntilItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		seconds := func() (at []float64) {
			start := time.Now()
			for range Backoff(ctx, time.Second, 5*time.Second) {
				at = append(at, time.Since(start).Seconds())
			}
			return at
		}
		if got := seconds(); !slices.Equal(got, []float64{0, 1, 3, 7, 12, 17}) {
			t.Errorf("attempts at %v", got)
		}
		if got := seconds(); !slices.Equal(got, []float64{0}) {
			t.Errorf("after the context's end, attempts at %v", got)
		}
	})
}

func TestWakeUpsThatNobodyTakesBecomeOne(t *testing.T) {
	c := make(chan struct{}, 1)
	Wake(c)
	Wake(c)
	if len(c) != 1 {
		t.Errorf("%d wake-ups wait", len(c))
	}
}
