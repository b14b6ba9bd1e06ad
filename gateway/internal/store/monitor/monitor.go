// Package monitor makes the state of the store and of NATS visible, in the log and in metrics.
package monitor

import (
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// logInterval is how often one reason is logged. The metric counts every time.
	logInterval = 10 * time.Second
	// A clock that is further than maxClockOffset from the store's is logged every clockLogInterval.
	maxClockOffset   = 10 * time.Second
	clockLogInterval = 10 * time.Minute
)

// Monitor reports on one node's store. It implements store.Observer, and is safe for concurrent use.
type Monitor struct {
	log      *slog.Logger
	registry *metrics.Registry
	errors   *prometheus.CounterVec
	losses   *prometheus.CounterVec
	latency  *prometheus.HistogramVec
	logged   map[store.Reason]*rate.Sometimes

	clockOffset atomic.Int64 // a time.Duration
	clockLogged rate.Sometimes
}

// New registers the metrics that do not need an open store.
func New(registry *metrics.Registry, log *slog.Logger) *Monitor {
	m := &Monitor{
		log: log, registry: registry, logged: map[store.Reason]*rate.Sometimes{}, clockLogged: rate.Sometimes{Interval: clockLogInterval},
		errors: registry.CounterVec("nats_errors_total", "Refusals and other errors that NATS reported.", "reason"),
		losses: registry.CounterVec("store_losses_total", "Times that a stream was found without writes that it had acknowledged.", "stream"),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "signalbox_store_request_duration_seconds", Help: "How long JetStream took to answer a read or a write.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 9),
		}, []string{"operation"}),
	}
	registry.MustRegister(m.latency)
	// A series that starts at 0 shows its first increase.
	m.latency.WithLabelValues("read")
	m.latency.WithLabelValues("write")
	for _, r := range store.Reasons {
		m.errors.WithLabelValues(string(r))
		m.logged[r] = &rate.Sometimes{Interval: logInterval}
	}
	return m
}

// Timed implements store.Observer.
func (m *Monitor) Timed(operation string, took time.Duration) {
	m.latency.WithLabelValues(operation).Observe(took.Seconds())
}

// Lost implements store.Observer.
func (m *Monitor) Lost(kind string) { m.losses.WithLabelValues(labelOf(kind)).Inc() }

// Clock implements store.Observer.
func (m *Monitor) Clock(ahead time.Duration) {
	m.clockOffset.Store(int64(ahead))
	if ahead.Abs() > maxClockOffset {
		m.clockLogged.Do(func() {
			m.log.Warn("this node's clock is far from that of NATS; it checks tokens by its own", "ahead_by", ahead.Round(time.Second))
		})
	}
}

// Failed implements store.Observer.
func (m *Monitor) Failed(connection string, r store.Reason, err error) {
	m.errors.WithLabelValues(string(r)).Inc()
	m.logged[r].Do(func() { m.log.Error("NATS reports an error", "connection", connection, "reason", r, "error", err) })
}
