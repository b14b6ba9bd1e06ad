package result

import (
	"fmt"
	"slices"
	"time"
)

const noOverlap = "Not all generators ran at the same time, so rates and server figures mix separate runs."

// Merge adds the result of another generator that ran the same workload at the same time.
func (r *Result) Merge(other *Result) error {
	if r.Shape != other.Shape {
		return fmt.Errorf("cannot merge different workloads: %+v and %+v", r.Shape, other.Shape)
	}
	if slices.ContainsFunc(other.Runs, func(run string) bool { return slices.Contains(r.Runs, run) }) {
		return fmt.Errorf("one run of %s is given twice", r.Workload)
	}
	if r.Start.After(other.end()) || other.Start.After(r.end()) {
		r.Notes = union(r.Notes, []string{noOverlap})
	}
	start := slices.MinFunc([]time.Time{r.Start, other.Start}, time.Time.Compare)
	end := slices.MaxFunc([]time.Time{r.end(), other.end()}, time.Time.Compare)
	r.Timeline = mergeTimelines(start, end.Sub(start).Seconds(), r, other)
	r.Start, r.Seconds = start, end.Sub(start).Seconds()

	r.Runs = append(r.Runs, other.Runs...)
	r.Targets = union(r.Targets, other.Targets)
	r.Notes = union(r.Notes, other.Notes)
	r.Connections += other.Connections
	r.Subscriptions += other.Subscriptions
	r.Rooms += other.Rooms
	r.Rate += other.Rate
	r.Add(other.Counts)
	r.Latency.Add(other.Latency)
	r.Generator = Generator{max(r.Generator.Busy, other.Generator.Busy), max(r.Generator.Late, other.Generator.Late)}
	for _, s := range other.Servers {
		r.addServer(s)
	}
	r.Derive()
	return nil
}

func (r *Result) end() time.Time { return r.Start.Add(time.Duration(r.Seconds * float64(time.Second))) }

// addServer counts a process once: every generator that watched it saw the work caused by all of them.
func (r *Result) addServer(s Server) {
	i := slices.IndexFunc(r.Servers, func(known Server) bool { return known.Process == s.Process })
	if i < 0 {
		r.Servers = append(r.Servers, s)
		return
	}
	r.Servers[i].CPU = max(r.Servers[i].CPU, s.CPU)
	r.Servers[i].Memory = max(r.Servers[i].Memory, s.Memory)
}

func union(a, b []string) []string {
	for _, s := range b {
		if !slices.Contains(a, s) {
			a = append(a, s)
		}
	}
	return a
}

// mergeTimelines lays results on one grid. Rates add up; of the percentiles, the worst stands.
func mergeTimelines(start time.Time, seconds float64, a, b *Result) []Point {
	if seconds <= 0 {
		return nil
	}
	merged := make([]Point, max(len(a.Timeline), len(b.Timeline)))
	width := seconds / float64(len(merged))
	for i := range merged {
		m := &merged[i]
		m.Seconds = float64(i+1) * width
		for _, r := range []*Result{a, b} {
			offset := r.Start.Sub(start).Seconds()
			from := offset
			for _, p := range r.Timeline {
				if shared := min(offset+p.Seconds, m.Seconds) - max(from, m.Seconds-width); shared > 0 {
					m.PerSecond += p.PerSecond * shared / width
					m.P50, m.P99 = max(m.P50, p.P50), max(m.P99, p.P99)
				}
				from = offset + p.Seconds
			}
		}
	}
	return merged
}
