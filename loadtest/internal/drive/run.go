package drive

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/proc"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

const refusalAdvice = "If a limit on one client's rate caused the refusal, add senders or set a lower rate."

// run steers the workers from the caller's goroutine.
type run struct {
	runInfo
	workers []*worker
	layout  *plan          // has as many senders and slots as any workload of the series needs
	notes   []string       // for every result
	result  *result.Result // of the current workload
}

// Run carries out a plan. It returns an error if the workload could not be set up; what goes wrong afterwards is
// among the result's faults.
func Run(ctx context.Context, given Plan) (*result.Result, error) {
	results, err := RunSeries(ctx, given)
	if err != nil {
		return nil, err
	}
	return results[0], nil
}

// RunSeries carries out plans one after the other on the same connections, which saves the time of connecting again.
// The first plan decides the servers and how to reach them. The series ends after the first result that has a fault.
func RunSeries(ctx context.Context, given ...Plan) ([]*result.Result, error) {
	plans, layout, err := completeSeries(given)
	if err != nil {
		return nil, err
	}
	r := &run{runInfo: runInfo{id: strings.ToLower(rand.Text()[:8]), plan: plans[0]}, layout: layout}
	if err := r.resolve(ctx); err != nil {
		return nil, err
	}
	r.notes, err = layout.fit(thisMachine(), r.targets[0])
	if err != nil {
		return nil, err
	}
	for _, p := range plans {
		p.Connections, p.RoomSize = layout.Connections, layout.RoomSize
	}
	defer r.stop()
	for range layout.Loops {
		w, err := startWorker(r.runInfo)
		if err != nil {
			return nil, err
		}
		r.workers = append(r.workers, w)
	}
	name := r.id
	if layout.Shared != nil {
		name = layout.Shared.Name
	}
	r.populate(layout, "bench-"+name+"-")
	return r.perform(ctx, plans)
}

func (r *run) resolve(ctx context.Context) error {
	p := r.layout
	if len(p.URLs) == 0 {
		return errors.New("there is no URL to connect to")
	}
	r.targets = make([][]*client.Target, len(p.protocols))
	for i, protocol := range p.protocols {
		for _, url := range p.URLs {
			t, err := client.Resolve(ctx, url, protocol, p.Token, p.TLS)
			if err != nil {
				return err
			}
			r.targets[i] = append(r.targets[i], t)
		}
	}
	return nil
}

// begin makes p the current workload.
func (r *run) begin(p *plan) {
	r.plan = p
	r.each(func(w *worker) { w.use(p) })
	r.result = &result.Result{
		Shape: result.Shape{
			Workload: p.Workload, Protocol: p.Protocol, RoomSize: p.RoomSize, InFlight: p.InFlight, PayloadBytes: p.PayloadBytes,
		},
		Runs: []string{r.id}, Notes: slices.Clone(r.notes), Rate: p.Rate,
		Connections: int64(r.layout.sockets()), Subscriptions: int64(p.Connections) * int64(p.Topics), Rooms: int64(p.rooms()),
	}
	for _, t := range slices.Concat(r.targets...) {
		r.result.Targets = append(r.result.Targets, t.Name)
	}
}

// stop first ends all sending, after which no loop posts to another.
func (r *run) stop() {
	r.each(func(w *worker) { w.dialing, w.sending, w.stopped, w.drops = false, false, true, drops{} })
	for _, w := range r.workers {
		w.loop.Stop()
	}
}

// each runs fn on one worker's loop after the other.
func (r *run) each(fn func(*worker)) {
	for _, w := range r.workers {
		w.loop.Call(func() { fn(w) })
	}
}

func (r *run) perform(ctx context.Context, plans []*plan) (results []*result.Result, err error) {
	var growth []int64
	for i, p := range plans {
		r.begin(p)
		if i == 0 {
			growth, err = r.fill(ctx)
			if err != nil {
				return nil, err
			}
		}
		if p.sends() {
			if err := r.exchange(ctx); err != nil {
				return nil, err
			}
		}
		for i := range min(len(growth), len(r.result.Servers)) {
			r.result.Servers[i].Memory = growth[i]
		}
		if r.result.Faults.Refused > 0 {
			r.result.Notes = append(r.result.Notes, refusalAdvice)
		}
		r.result.Derive()
		results = append(results, r.result)
		if r.result.Faults.Any() {
			break
		}
	}
	return results, nil
}

// fill opens all connections, and returns by how many bytes each server grew.
func (r *run) fill(ctx context.Context) (growth []int64, err error) {
	empty, err := proc.Read(r.plan.PIDs)
	if err != nil {
		return nil, err
	}
	if err := r.connect(ctx); err != nil {
		return nil, err
	}
	if !r.plan.sends() {
		if err := r.hold(ctx); err != nil {
			return nil, err
		}
	}
	full, err := proc.Read(r.plan.PIDs)
	if err != nil && !r.result.Faults.Any() {
		return nil, err
	}
	for i := range full {
		growth = append(growth, full[i].Memory-empty[i].Memory)
	}
	return growth, nil
}
