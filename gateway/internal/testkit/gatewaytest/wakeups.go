package gatewaytest

import "slices"

// WakeUpsEach returns how often the loops wake for one call of step, if they are asleep when it begins. On a busy
// machine a loop may not get back to sleep between two steps, so the best of several rounds counts.
func (g *Target) WakeUpsEach(step func()) float64 {
	g.t.Helper()
	const rounds, steps = 8, 40
	const wakeUps = "signalbox_loop_wakeups_total"
	var each []float64
	for before := g.Metric(wakeUps); len(each) < rounds; {
		for range steps {
			step()
		}
		after := g.Metric(wakeUps)
		each, before = append(each, (after-before)/steps), after
	}
	g.t.Logf("wake-ups for each step, by round: %.2f", each)
	return slices.Min(each)
}
