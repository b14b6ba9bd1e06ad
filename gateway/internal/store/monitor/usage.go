package monitor

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
)

const (
	// usageAge is how long one measurement serves, and usageTimeout how long it may take.
	usageAge     = time.Second
	usageTimeout = time.Second
)

// Usage is how much the store holds.
type Usage struct {
	// Bytes has the size of each stream, by its kind. It is empty while NATS does not answer.
	Bytes map[string]uint64
	// Queues is the number of Seed queues.
	Queues uint64
	// DiskFree is the free space on the embedded store's disk, and -1 for an external NATS.
	DiskFree int64
	// Full says that this node's latest write was refused because the disk or NATS had no room.
	Full bool
}

type usageCache struct {
	mu       sync.Mutex
	store    *store.Store
	measured time.Time
	Usage
}

// Usage measures the store. It can block for a second.
func (m *Monitor) Usage() Usage {
	c := &m.usage
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.store == nil || time.Since(c.measured) < usageAge {
		return c.Usage
	}
	ctx, cancel := context.WithTimeout(m.ctx, usageTimeout)
	defer cancel()
	u := Usage{Bytes: map[string]uint64{}, DiskFree: -1, Full: c.store.Full()}
	if states, err := c.store.Usage(ctx); err == nil {
		for kind, state := range states {
			u.Bytes[kind] = state.Bytes
		}
		u.Queues = states[queues.Kind].NumSubjects
	}
	if free, ok := c.store.DiskFree(); ok {
		u.DiskFree = free
	}
	c.Usage, c.measured = u, time.Now()
	return u
}

// Measure registers the metrics of an open store. maxQueues is the limit on Seed queues.
func (m *Monitor) Measure(s *store.Store, maxQueues int) {
	m.usage.mu.Lock()
	m.usage.store = s
	m.usage.mu.Unlock()
	m.registry.GaugeFunc("store_limit_bytes", "The value of --max-store-bytes.", func() int64 { return s.MaxBytes })
	m.registry.GaugeFunc("store_limit_queues", "The value of --max-queues.", func() int64 { return int64(maxQueues) })
	m.registry.MustRegister(usageCollector{m})
}

var (
	bytesDesc  = prometheus.NewDesc("signalbox_store_bytes", "The size of one copy of a stream.", []string{"stream"}, nil)
	queuesDesc = prometheus.NewDesc("signalbox_store_queues", "Seed queues, on all nodes together.", nil, nil)
	diskDesc   = prometheus.NewDesc("signalbox_store_disk_free_bytes", "Free space on the embedded store's disk.", nil, nil)
	fullDesc   = prometheus.NewDesc("signalbox_store_full", "1 if the latest write was refused because the disk or NATS had no room.", nil, nil)
)

// usageCollector leaves out what could not be measured, since a 0 would look like an empty store.
type usageCollector struct{ monitor *Monitor }

func (usageCollector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{bytesDesc, queuesDesc, diskDesc, fullDesc} {
		descs <- desc
	}
}

func (c usageCollector) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	u := c.monitor.Usage()
	for kind, bytes := range u.Bytes {
		c.monitor.losses.WithLabelValues(kind)
		gauge(bytesDesc, float64(bytes), kind)
	}
	if len(u.Bytes) > 0 {
		gauge(queuesDesc, float64(u.Queues))
	}
	if u.DiskFree >= 0 {
		gauge(diskDesc, float64(u.DiskFree))
	}
	var full float64
	if u.Full {
		full = 1
	}
	gauge(fullDesc, full)
}
