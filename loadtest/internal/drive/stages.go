package drive

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// linger lets a late repeat arrive after the last delivery.
const linger = 50 * time.Millisecond

// connect opens all connections and waits until the server has confirmed each.
func (r *run) connect(ctx context.Context) error {
	total := r.result.Connections
	r.workers[0].loop.Reserve(int(total))
	m := r.startMeter(0)
	r.each(func(w *worker) { w.startDialing(m.start, int(total)) })
	timeout := r.plan.Timeout
	if r.plan.Rate > 0 && !r.plan.sends() {
		timeout += time.Duration(float64(r.plan.Loops) * float64(time.Second) / r.plan.Rate)
	}
	err := m.watch(ctx, func(t counters) string {
		return fmt.Sprintf("connecting, %s of %s", result.Count(t.ready), result.Count(total))
	}, func(t counters) bool { return t.ready == total || t.Faults.Cause != "" || m.stalled > timeout })
	switch t := m.counters; {
	case err != nil:
		return err
	case t.Faults.Cause != "":
		return fmt.Errorf("with %d of %d connections ready: %s", t.ready, total, t.Faults.Cause)
	case t.ready < total:
		return fmt.Errorf("with %d of %d connections ready, %s confirmed no more for %s: does it speak the %s protocol?",
			t.ready, total, r.targets[0].Name, r.plan.Timeout, r.plan.Protocol)
	}
	m.finish(r.result)
	return nil
}

// hold keeps the connections open and silent, so that the server's memory settles.
func (r *run) hold(ctx context.Context) error {
	m := r.startMeter(r.plan.Duration)
	err := m.watch(ctx, func(counters) string { return "holding, " + m.clock() },
		func(t counters) bool { return m.overdue() || t.Faults.Any() })
	r.result.Faults = m.counters.Faults
	if r.plan.Duration > 0 && len(r.plan.PIDs) > 0 {
		r.result.Notes = append(r.result.Notes, fmt.Sprintf("Memory was read after %s of silence.", r.plan.Duration))
	}
	return err
}

// exchange warms up and measures. A fault ends it at once, so that the figures are those of the part that failed.
func (r *run) exchange(ctx context.Context) error {
	if r.plan.Shared != nil {
		return r.exchangeShared(ctx)
	}
	if err := r.traffic(ctx, "warming up", r.plan.Warmup); err != nil {
		return err
	}
	if r.result.Faults.Any() {
		r.result.Notes = append(r.result.Notes, "The run ended in its warm-up.")
		return nil
	}
	err := r.traffic(ctx, "measuring", r.plan.Duration)
	if r.plan.DropRate > 0 && r.result.Reconnects == 0 && !r.result.Faults.Any() {
		r.result.Notes = append(r.result.Notes, "No connection was dropped, so this run says nothing about resuming.")
	}
	return err
}

// exchangeShared is exchange with other generators. Its barriers wait until all are connected, until all are measuring,
// and until all have their deliveries.
func (r *run) exchangeShared(ctx context.Context) error {
	barrier := r.plan.Shared.Barrier
	if err := barrier(); err != nil {
		return err
	}
	m := r.startMeter(0)
	if err := barrier(); err != nil {
		return err
	}
	r.each(func(w *worker) { w.startSending(m.start, math.MaxInt64) })
	if err := r.drain(ctx, m); err != nil {
		return err
	}
	return barrier()
}

// traffic sends for a while, then waits for the last delivery. It starts and ends with nothing in flight, so the
// server's CPU time belongs to exactly the deliveries counted.
func (r *run) traffic(ctx context.Context, stage string, length time.Duration) error {
	m := r.startMeter(length)
	r.each(func(w *worker) { w.startSending(m.start, m.start+int64(length)) })
	status := func(counters) string { return stage + ", " + m.clock() + m.latestRates() }
	if err := m.watch(ctx, status, func(t counters) bool { return m.overdue() || t.Faults.Cause != "" }); err != nil {
		return err
	}
	r.each((*worker).stopSending)
	return r.drain(ctx, m)
}

// drain waits for what is still in flight, and writes the result.
func (r *run) drain(ctx context.Context, m *meter) error {
	err := m.watch(ctx, func(t counters) string {
		return fmt.Sprintf("waiting for %s deliveries", result.Count(r.missing(t)))
	}, func(t counters) bool {
		timeout := r.plan.Timeout
		if t.Faults.Cause != "" { // the run has failed already
			timeout = min(timeout, time.Second)
		}
		return (r.missing(t) <= 0 && t.Reconnects == t.dropped) || m.stalled > timeout
	})
	if err != nil {
		return err
	}
	m.finish(r.result)
	if err := Sleep(ctx, linger); err != nil {
		return err
	}
	m.poll()
	r.result.Faults = m.counters.Faults
	// More deliveries than were due can only be messages that nobody sent.
	missing := r.missing(m.counters)
	r.result.Faults.Add(result.Faults{Lost: max(missing, 0), Stray: max(-missing, 0)})
	if away := m.counters.dropped - m.counters.Reconnects; away > 0 && r.result.Faults.Cause == "" {
		r.result.Faults.Add(result.Faults{Disconnected: away, Cause: "the server did not confirm a resumed subscription"})
	}
	return nil
}

func (r *run) missing(t counters) int64 {
	sent := t.Sent
	if shared := r.plan.Shared; shared != nil {
		sent = int64(shared.Messages * r.plan.rooms())
	}
	return sent*int64(r.plan.audience()) - t.Delivered - t.Superseded
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}
