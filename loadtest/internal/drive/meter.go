package drive

import (
	"context"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/proc"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

const (
	// pollEvery is how often the run polls its workers when it waits for them.
	pollEvery = 10 * time.Millisecond

	minInterval  = 100 * time.Millisecond
	maxIntervals = 200
)

// A meter measures one stage of a run.
type meter struct {
	run    *run
	start  int64
	length time.Duration // 0 if the stage lasts as long as it takes

	serversBefore []proc.Usage

	// As of the last poll.
	counters  counters
	waited    time.Duration // by the busiest loop
	lastEvent int64
	// stalled is how long watch has waited since the last delivery or confirmed connection. It adds up the pauses asked
	// for, so that a generator which was itself held up does not blame the server.
	stalled time.Duration

	latency     result.Latency
	timeline    []result.Point
	timelineEnd int64
}

func (r *run) startMeter(length time.Duration) *meter {
	m := &meter{run: r, length: length}
	r.each(func(w *worker) {
		w.takeLatency()
		w.counters = counters{Counts: result.Counts{Faults: w.counters.Faults}}
		w.loop.Waited, w.loop.Received = 0, 0
	})
	m.serversBefore, _ = proc.Read(r.plan.PIDs) // a server that died shows as lost connections
	m.start = wire.Now()
	m.timelineEnd = m.start
	return m
}

func (m *meter) poll() {
	m.counters, m.waited = counters{}, math.MaxInt64
	m.run.each(func(w *worker) {
		m.counters.add(w.counters)
		m.counters.ReceivedBytes += w.loop.Received
		m.waited = min(m.waited, w.loop.Waited)
		if w.lastEvent > m.lastEvent {
			m.lastEvent, m.stalled = w.lastEvent, 0
		}
	})
}

func (m *meter) elapsed() time.Duration { return time.Duration(wire.Now() - m.start) }

func (m *meter) overdue() bool { return m.elapsed() >= m.length }

// watch extends the timeline and reports progress until done says so.
func (m *meter) watch(ctx context.Context, status func(counters) string, done func(counters) bool) error {
	m.stalled = 0
	for m.poll(); !done(m.counters); m.poll() {
		if time.Duration(wire.Now()-m.timelineEnd) >= max(minInterval, max(m.length, m.elapsed())/maxIntervals) {
			m.extend(wire.Now())
			if progress := m.run.plan.Progress; progress != nil {
				progress(m.run.plan.Workload + ": " + status(m.counters))
			}
		}
		// Polling seldom keeps this goroutine from disturbing the loops.
		pause := max(min(m.length-m.elapsed(), minInterval), pollEvery)
		m.stalled += pause
		if err := Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// extend adds the interval up to end to the timeline.
func (m *meter) extend(end int64) {
	var parts []result.Latency
	m.run.each(func(w *worker) { parts = append(parts, w.takeLatency()) })
	var interval result.Latency
	for _, part := range parts {
		interval.Add(part)
	}
	m.latency.Add(interval)
	// A very short last interval is left out, since its rate would mean nothing.
	if width := time.Duration(end - m.timelineEnd); width >= minInterval/2 || (width > 0 && len(m.timeline) == 0) {
		m.timeline = append(m.timeline, result.Point{
			Seconds: time.Duration(end - m.start).Seconds(), PerSecond: float64(interval.Count()) / width.Seconds(),
			P50: interval.Micros(50), P99: interval.Micros(99),
		})
	}
	m.timelineEnd = end
}

func (m *meter) clock() string {
	return fmt.Sprintf("%.1f of %.1f s", m.elapsed().Seconds(), m.length.Seconds())
}

func (m *meter) latestRates() string {
	if len(m.timeline) == 0 {
		return ""
	}
	last := m.timeline[len(m.timeline)-1]
	return fmt.Sprintf(", %s deliveries/s, p99 %s", result.Round(last.PerSecond), result.Micros(float64(last.P99)))
}

// finish writes the stage's figures to r, in place of those of an earlier stage.
func (m *meter) finish(r *result.Result) {
	servers, _ := proc.Read(m.run.plan.PIDs)
	end := max(m.lastEvent, m.start+int64(min(m.length, m.elapsed())), m.start+1)
	span := time.Duration(end - m.start)
	// The loops had nothing to do from the end until now, which says nothing of their load.
	idle := max(m.waited-(m.elapsed()-span), 0)
	m.extend(end)

	r.Start, r.Seconds = time.Unix(0, m.start).UTC(), span.Seconds()
	r.Counts, r.Latency, r.Timeline = m.counters.Counts, m.latency, m.timeline
	r.Generator = result.Generator{
		Busy: max(1-float64(idle)/float64(span), 0), Late: float64(m.counters.late) / float64(max(m.counters.scheduled, 1)),
	}
	host, _ := os.Hostname()
	r.Servers = nil
	for i := range min(len(servers), len(m.serversBefore)) {
		r.Servers = append(r.Servers, result.Server{
			Process: fmt.Sprintf("%s/%d", host, m.run.plan.PIDs[i]), CPU: servers[i].CPU - m.serversBefore[i].CPU,
		})
	}
}
