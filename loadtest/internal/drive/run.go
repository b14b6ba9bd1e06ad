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
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

const refusalAdvice = "If a limit on one client's rate caused the refusal, add senders or set a lower rate."

// run steers the workers from the caller's goroutine.
type run struct {
	id        string
	workers   []*worker
	notes     []string // for every result
	connected bool
	growth    []int64 // by how many bytes each server grew while the members connected
	// targets has each URL once for each of the subscribers' protocols.
	targets, senderTargets []*client.Target

	// Of the current workload.
	plan   *plan
	result *result.Result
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
	r := &run{id: strings.ToLower(rand.Text()[:8]), plan: layout}
	if err := r.resolve(ctx); err != nil {
		return nil, err
	}
	r.notes, err = layout.fit(thisMachine(), r.targets)
	if err != nil {
		return nil, err
	}
	defer r.stop()
	if err := r.start(); err != nil {
		return nil, err
	}
	var results []*result.Result
	for _, p := range plans {
		p.Connections, p.RoomSize = layout.Connections, layout.RoomSize
		r.begin(p, layout.sockets())
		if err := r.perform(ctx); err != nil {
			return nil, err
		}
		results = append(results, r.result)
		if r.result.Faults.Any() {
			break
		}
	}
	return results, nil
}

func (r *run) resolve(ctx context.Context) error {
	p := r.plan
	if len(p.URLs) == 0 {
		return errors.New("there is no URL to connect to")
	}
	for _, protocol := range p.protocols {
		for _, url := range p.URLs {
			t, err := client.Resolve(ctx, url, protocol, p.Token, p.TLS)
			if err != nil {
				return err
			}
			r.targets = append(r.targets, t)
		}
	}
	r.senderTargets = r.targets[:len(p.URLs)]
	if p.AdminURL == "" {
		return nil
	}
	admin, err := client.Resolve(ctx, p.AdminURL, client.API, "", nil)
	r.senderTargets = []*client.Target{admin}
	return err
}

// start starts the workers, and gives them their members.
func (r *run) start() error {
	for range r.plan.Loops {
		w := &worker{plan: r.plan}
		var err error
		w.loop, err = wire.Start(w.tick)
		if err != nil {
			return err
		}
		r.workers = append(r.workers, w)
	}
	r.populate(r.plan)
	return nil
}

// begin makes p the current workload.
func (r *run) begin(p *plan, sockets int) {
	r.plan = p
	r.each(func(w *worker) { w.plan = p })
	r.result = &result.Result{
		Shape: result.Shape{
			Workload: p.Workload, Protocol: p.Protocol, RoomSize: p.RoomSize, InFlight: p.InFlight, PayloadBytes: p.PayloadBytes,
			Compression: p.Compression,
		},
		Runs: []string{r.id}, Notes: slices.Clone(r.notes), Rate: p.Rate,
		Connections: int64(sockets), Subscriptions: int64(p.Connections) * int64(p.Topics), Rooms: int64(p.rooms()),
	}
	for _, t := range r.targets {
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

// perform carries out the current workload.
func (r *run) perform(ctx context.Context) error {
	if !r.connected {
		if err := r.fill(ctx); err != nil {
			return err
		}
	}
	if r.plan.sends() {
		if err := r.exchange(ctx); err != nil {
			return err
		}
	}
	for i := range min(len(r.growth), len(r.result.Servers)) {
		r.result.Servers[i].Memory = r.growth[i]
	}
	if r.result.Faults.Refused > 0 {
		r.result.Notes = append(r.result.Notes, refusalAdvice)
	}
	r.result.Derive()
	return nil
}

// fill opens all connections, and notes how each server grew.
func (r *run) fill(ctx context.Context) error {
	empty, err := proc.Read(r.plan.PIDs)
	if err != nil {
		return err
	}
	if err := r.connect(ctx); err != nil {
		return err
	}
	r.connected = true
	if !r.plan.sends() {
		if err := r.hold(ctx); err != nil {
			return err
		}
	}
	full, err := proc.Read(r.plan.PIDs)
	if err != nil && !r.result.Faults.Any() {
		return err
	}
	for i := range full {
		r.growth = append(r.growth, full[i].Memory-empty[i].Memory)
	}
	return nil
}
