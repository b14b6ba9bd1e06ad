// Package loadtest is the load generator behind "signalbox bench". It talks to a server over the network only, checks
// every delivery for loss, repeats and order, and measures throughput, latency and the server's cost.
package loadtest

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// Config describes a run. Fields left at zero take the workload's defaults, which docs/bench.md lists.
type Config drive.Config

// Check returns what is wrong with the workload's shape or the form of its URLs, without touching the network.
func (c *Config) Check() error { return c.plan().Check() }

// NeedsHistory reports whether the server must keep the history of the topics bench-*.
func (c *Config) NeedsHistory() bool { return c.plan().NeedsHistory() }

func (c *Config) plan() *drive.Plan { return &drive.Plan{Config: drive.Config(*c)} }

// A Report holds the results of workloads. The zero value is empty.
type Report struct{ results []*result.Result }

// Run runs one workload. It returns an error if that could not be set up; faults after that are in Report.Err.
func Run(ctx context.Context, c Config) (*Report, error) {
	r, err := drive.Run(ctx, *c.plan())
	if err != nil {
		return nil, err
	}
	return &Report{[]*result.Result{r}}, nil
}

// ReadReport reads what Report.WriteJSON wrote.
func ReadReport(r io.Reader) (*Report, error) {
	results, err := result.ReadJSON(r)
	if err != nil {
		return nil, err
	}
	return &Report{results}, nil
}

// Merge moves other's results into r. Results of the same workload become one, as those of generators that ran side
// by side.
func (r *Report) Merge(other *Report) error {
	for _, next := range other.results {
		i := slices.IndexFunc(r.results, func(known *result.Result) bool { return known.Workload == next.Workload })
		if i < 0 {
			r.results = append(r.results, next)
		} else if err := r.results[i].Merge(next); err != nil {
			return err
		}
	}
	return nil
}

// Empty reports whether r holds no result.
func (r *Report) Empty() bool { return len(r.results) == 0 }

// Err describes every loss, repeat, change of order, refusal and lost connection. It is nil if there was none.
func (r *Report) Err() error {
	var errs []error
	for _, each := range r.results {
		errs = append(errs, each.Err())
	}
	return errors.Join(errs...)
}

// WriteText writes a summary for people.
func (r *Report) WriteText(w io.Writer) error {
	for _, each := range r.results {
		if err := each.WriteText(w); err != nil {
			return err
		}
	}
	return nil
}

// WriteJSON writes everything that was measured, whole histograms included.
func (r *Report) WriteJSON(w io.Writer) error { return result.WriteJSON(w, r.results) }

// WriteHTML writes a page with plots that needs no other file.
func (r *Report) WriteHTML(w io.Writer) error { return result.WriteHTML(w, r.results) }
