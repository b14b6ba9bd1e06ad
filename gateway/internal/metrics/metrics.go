// Package metrics is one gateway's Prometheus registry. Each package registers
// its own series here, without the signalbox_ prefix.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Registry is safe for concurrent use.
type Registry struct {
	*prometheus.Registry

	// Panics counts panics that were contained.
	Panics prometheus.Counter

	prefixed promauto.Factory
	refusals *prometheus.CounterVec
}

// New returns a registry that already has the runtime's and the process's series.
func New() *Registry {
	r := &Registry{Registry: prometheus.NewRegistry()}
	r.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	r.prefixed = promauto.With(prometheus.WrapRegistererWithPrefix("signalbox_", r.Registry))
	r.Panics = r.Counter("panics_total", "Panics in a handler, callback or engine that were contained.")
	r.refusals = r.CounterVec("refusals_total", "Connections, requests and messages refused.", "reason")
	return r
}

// Refusals returns the count of refusals for one reason.
func (r *Registry) Refusals(reason string) prometheus.Counter {
	return r.refusals.WithLabelValues(reason)
}

// Counter registers a counter.
func (r *Registry) Counter(name, help string) prometheus.Counter {
	return r.prefixed.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
}

// CounterVec registers a counter with one label. The given values start at zero, so that an alert sees their first rise.
func (r *Registry) CounterVec(name, help, label string, values ...string) *prometheus.CounterVec {
	counters := r.prefixed.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	for _, value := range values {
		counters.WithLabelValues(value)
	}
	return counters
}

// GaugeVec registers a gauge with one label.
func (r *Registry) GaugeVec(name, help, label string) *prometheus.GaugeVec {
	return r.prefixed.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
}

// CounterFunc registers a counter that is read when scraped.
func (r *Registry) CounterFunc(name, help string, read func() int64) {
	r.prefixed.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// GaugeFunc registers a gauge that is read when scraped.
func (r *Registry) GaugeFunc(name, help string, read func() int64) {
	r.prefixed.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}
