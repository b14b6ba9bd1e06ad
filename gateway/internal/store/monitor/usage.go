package monitor

import (
	"context"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
)

const (
	// usageAge is how long one measurement serves, and usageTimeout how long it may take.
	usageAge     = time.Second
	usageTimeout = time.Second
)

// Measure registers the metrics of an open store. maxQueues is the limit on Seed queues.
func (m *Monitor) Measure(s *store.Store, maxQueues int) {
	m.registry.GaugeFunc("store_limit_bytes", "The value of --max-store-bytes.", func() int64 { return s.MaxBytes })
	m.registry.GaugeFunc("store_limit_queues", "The value of --max-queues.", func() int64 { return int64(maxQueues) })
	m.registry.MustRegister(&usage{store: s, losses: m.losses, clockOffset: &m.clockOffset, remeasure: rate.Sometimes{Interval: usageAge}})
}

var (
	bytesDesc  = prometheus.NewDesc("signalbox_store_bytes", "The size of one copy of a stream.", []string{"stream"}, nil)
	queuesDesc = prometheus.NewDesc("signalbox_store_queues", "Seed queues, on all nodes together.", nil, nil)
	diskDesc   = prometheus.NewDesc("signalbox_store_disk_free_bytes", "Free space on the embedded store's disk.", nil, nil)
	fullDesc   = prometheus.NewDesc("signalbox_store_full", "1 if the latest write was refused because the disk or NATS had no room.", nil, nil)
	clockDesc  = prometheus.NewDesc("signalbox_store_clock_offset_seconds", "How far this node's clock is ahead of NATS's.", nil, nil)
)

var partitionNumber = regexp.MustCompile(`\d+`)

// labelOf gives the streams of all the history's partitions the same labels.
func labelOf(kind string) string { return partitionNumber.ReplaceAllString(kind, "") }

// usage collects how much the store holds. It leaves out what could not be measured, since a 0 would look like an empty store.
type usage struct {
	store       *store.Store
	losses      *prometheus.CounterVec
	clockOffset *atomic.Int64 // each measurement renews it

	remeasure rate.Sometimes
	states    atomic.Pointer[map[string]jetstream.StreamState] // empty while NATS does not answer
}

func (u *usage) measure() {
	ctx, cancel := context.WithTimeout(context.Background(), usageTimeout)
	defer cancel()
	states, _ := u.store.Usage(ctx) // an outage has its own report
	u.states.Store(&states)
}

func (*usage) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{bytesDesc, queuesDesc, diskDesc, fullDesc, clockDesc} {
		descs <- desc
	}
}

func (u *usage) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	u.remeasure.Do(u.measure)
	states := *u.states.Load()
	sizes := map[string]uint64{}
	for kind, state := range states {
		sizes[labelOf(kind)] += state.Bytes
	}
	for label, size := range sizes {
		u.losses.WithLabelValues(label)
		gauge(bytesDesc, float64(size), label)
	}
	if len(states) > 0 {
		gauge(queuesDesc, float64(states[queues.Kind].NumSubjects))
		gauge(clockDesc, time.Duration(u.clockOffset.Load()).Seconds())
	}
	if free, ok := u.store.DiskFree(); ok {
		gauge(diskDesc, float64(free))
	}
	var full float64
	if u.store.Full() {
		full = 1
	}
	gauge(fullDesc, full)
}
