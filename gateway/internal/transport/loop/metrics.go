package loop

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

func (s *Server) registerMetrics() {
	m := s.Metrics
	s.connections = m.GaugeVec("connections", "Open connections.", "protocol")
	s.adminConnections = s.connections.WithLabelValues("admin")
	s.failedAccepts = m.Counter("accept_errors_total", "Times that accepting paused after an error, such as a lack of descriptors.")
	s.loopDelay = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "signalbox_loop_delay_seconds", Help: "How long a task waits for its event loop, sampled up to eight times a second.",
		Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5},
	})
	m.MustRegister(s.loopDelay)
	s.batchesCompressed = m.Counter("batches_compressed_total", "Times that several publications were compressed together.")
	s.batchesSplit = m.Counter("batches_split_total", "Batches whose publications were compressed one by one, to spare a busy loop.")
	s.closes = m.CounterVec("closes_total", "Connections closed.", "reason")
	s.badRequests, s.timeouts = m.Refusals("bad_request"), m.Refusals("head_timeout")

	sum := func(field func(*Loop) *atomic.Int64) func() int64 {
		return func() (total int64) {
			for _, l := range s.Loops {
				total += field(l).Load()
			}
			return total
		}
	}
	m.CounterFunc("messages_received_total", "WebSocket messages from clients.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.received }))
	m.CounterFunc("messages_sent_total", "WebSocket messages and stream events sent to clients.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.sent }))
	m.CounterFunc("messages_dropped_total", "Messages not sent because their connection was closed first.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.dropped }))
	m.CounterFunc("received_bytes_total", "Bytes read from sockets.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.bytesIn }))
	m.CounterFunc("sent_bytes_total", "Bytes written to sockets.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.bytesOut }))
	m.CounterFunc("sends_total", "Writes to sockets. One can carry many messages.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.sends }))
	m.CounterFunc("loop_wakeups_total", "Times that an event loop has turned to a batch of events or tasks.",
		sum(func(l *Loop) *atomic.Int64 { return &l.stats.wakeUps }))
	m.GaugeFunc("queue_bytes", "Weight of the work waiting in the loops' task queues.",
		sum(func(l *Loop) *atomic.Int64 { return &l.tasks.weight }))
	m.GaugeFunc("backlog_bytes", "Output that clients' sockets have not yet taken.", s.backlogBytes.Load)
	m.GaugeFunc("input_bytes", "Input that is incomplete or not yet answered, and long responses being read.", s.inputBytes.Load)
	m.GaugeFunc("tls_handshakes", "TLS handshakes in progress.", s.handshakes.Load)
}
