package console

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bytedance/sonic"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const (
	// interval is the least time between readings, however many pages ask.
	interval = time.Second
	// maxInterval is the most, when readings are slow: some kernels count a
	// process's descriptors one by one.
	maxInterval = 4 * time.Second
	// linger is how long topics are sampled after the last reading.
	linger = 2 * maxInterval
)

// Part is something that the node works with: NATS, an engine, another node.
type Part struct {
	Name   string `json:"name"`
	Detail string `json:"detail"`
	// Problem is empty while the part works.
	Problem string `json:"problem"`
}

// Health is the state of the cluster's nodes and of the services behind them.
type Health struct {
	Nodes    []Part `json:"nodes"`
	Services []Part `json:"services"`
}

// reading is the dashboard's data. The page makes rates from two of them.
type reading struct {
	Time int64 `json:"time"` // Unix milliseconds
	// Metrics is by name and then by label value, which is "" if there is no label.
	Metrics map[string]map[string]float64 `json:"metrics"`
	Busiest ranking                       `json:"busiest"`
	Health
}

// Dashboard takes readings when a page asks, and costs nothing otherwise.
type Dashboard struct {
	Metrics prometheus.Gatherer
	// Tap is the hub's. It is set only while somebody is looking.
	Tap    *atomic.Pointer[func(topic []byte)]
	Health func() Health

	sampler sampler

	mu      sync.Mutex
	latest  []byte
	taken   time.Time
	expires time.Time
	samples []sample    // of the last rateWindow, oldest first
	idle    *time.Timer // nil while topics are not sampled
}

// Route returns the route for / and /console/... on the admin listener.
func (d *Dashboard) Route() *web.Route {
	return &web.Route{Access: web.Operators, Request: site("dashboard", d.read)}
}

// StopSampling takes the sampler off the hub until the next reading.
func (d *Dashboard) StopSampling() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.idle != nil {
		d.idle.Stop()
		d.Tap.Store(nil)
		d.sampler.take(d.taken)
		d.idle, d.samples = nil, nil
	}
}

func (d *Dashboard) read() ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	if now.Before(d.expires) {
		return d.latest, nil
	}
	metrics, err := gather(d.Metrics)
	if err != nil {
		return nil, err
	}
	d.latest, err = sonic.ConfigStd.Marshal(reading{Time: now.UnixMilli(), Metrics: metrics, Busiest: d.busiest(now), Health: d.Health()})
	if err != nil {
		return nil, err
	}
	d.taken, d.expires = now, now.Add(min(max(interval, 10*time.Since(now)), maxInterval))
	return d.latest, nil
}

func (d *Dashboard) busiest(now time.Time) ranking {
	if d.idle == nil {
		d.idle = time.AfterFunc(linger, d.StopSampling)
		d.Tap.Store(new(d.sampler.observe))
	} else {
		d.idle.Reset(linger)
		d.samples = slices.DeleteFunc(d.samples, func(s sample) bool { return now.Sub(s.since) > rateWindow })
		d.samples = append(d.samples, d.sampler.take(d.taken))
	}
	return rank(d.samples, now)
}

// gather returns the gateway's and the process's counters and gauges.
func gather(from prometheus.Gatherer) (map[string]map[string]float64, error) {
	families, err := from.Gather()
	metrics := map[string]map[string]float64{}
	for _, family := range families {
		name, ours := strings.CutPrefix(family.GetName(), "signalbox_")
		if !ours && !strings.HasPrefix(name, "process_") {
			continue
		}
		metrics[name] = map[string]float64{}
		for _, m := range family.GetMetric() {
			label := ""
			if labels := m.GetLabel(); len(labels) > 0 {
				label = labels[0].GetValue()
			}
			metrics[name][label] += m.GetCounter().GetValue() + m.GetGauge().GetValue() // it is one or the other
		}
	}
	return metrics, err
}
