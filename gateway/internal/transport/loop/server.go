package loop

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
)

const readBufferSize = 64 << 10

// Options configures a Server.
type Options struct {
	LoopCount   int
	Flush       string // auto, uring, aio or write
	Compression bool
	TLS         *tls.Config

	// Balancers may send a PROXY header, and HTTPProxies X-Forwarded-For.
	Balancers, HTTPProxies []netip.Prefix

	// A negative PingInterval turns pings off, and a negative PongTimeout their deadline.
	PingInterval, PongTimeout, HeadTimeout time.Duration

	Limits  *limit.Set
	Metrics *metrics.Registry
	Log     *slog.Logger
}

// Server is the loops and their listeners. Listen, Start, Drain and Stop are
// for one goroutine, in that order; the rest is safe for any.
type Server struct {
	Options
	// Loops never changes after New.
	Loops []*Loop
	// Users may be nil. It must be set before Start.
	Users UserObserver
	// SendPath is the value of --flush that Start has chosen, which is never auto.
	SendPath string

	started   time.Time
	listeners []*Listener
	admission admission
	conns     connTable
	holders   holders
	ticker    ticker

	stallTimeout   time.Duration // see liveness.go
	spareProcessor bool          // set by Start
	undoSpare      func()

	stopping atomic.Bool
	running  sync.WaitGroup  // the loops
	ctx      context.Context // see Done
	setDone  context.CancelFunc

	backlogs, backlogBytes, inputBytes atomic.Int64

	handshakes   atomic.Int64
	handshakeCPU chan struct{} // a semaphore, so that handshakes cannot take all CPU from the loops
	background   sync.WaitGroup

	http                            *Endpoint
	connections                     *prometheus.GaugeVec
	closes                          *prometheus.CounterVec
	badRequests, timeouts           prometheus.Counter
	batchesCompressed, batchesSplit prometheus.Counter
	failedAccepts                   prometheus.Counter
	adminConnections                prometheus.Gauge
	loopDelay                       prometheus.Histogram
	errHeadTimeout                  error
}

// New returns a server that is not yet listening.
func New(o Options) *Server {
	s := &Server{
		Options:        o,
		started:        time.Now(),
		admission:      admission{limits: o.Limits, addresses: make(map[netip.Addr]int)},
		ticker:         ticker{roused: make(chan struct{}, 1)},
		undoSpare:      func() {},
		handshakeCPU:   make(chan struct{}, max(1, Processors()/2)),
		errHeadTimeout: fmt.Errorf("the request head took more than %v (--head-timeout)", o.HeadTimeout),
	}
	s.ctx, s.setDone = context.WithCancel(context.Background())
	s.setTimeouts()
	for i := range o.LoopCount {
		l := &Loop{
			server: s, index: i, handover: s.NewHandover(),
			gathered: make(map[run]output), proxyAddrs: make(map[*Conn][16]byte),
			further: make(map[*tab]map[string]*identity), backlogged: make(map[*Conn]struct{}), standbys: make(map[*Conn]standby),
		}
		l.tasks.awake.Store(true) // there is no poller to wake until Start
		s.Loops = append(s.Loops, l)
	}
	s.registerMetrics()
	s.http = s.Endpoint(Endpoint{Protocol: "http"})
	return s
}

// Start has the loops serve the listeners. Stop must follow even if it fails.
func (s *Server) Start() error {
	if err := s.chooseSendPath(); err != nil {
		return err
	}
	s.Metrics.GaugeVec("send_path", "1 for the way in which output reaches the kernel; see --flush.", "path").WithLabelValues(s.SendPath).Set(1)
	growDescriptorTable(s.listeners[0].FD, s.Limits.Connections.Max)
	if err := s.openPollers(); err != nil {
		return fmt.Errorf("starting the event loops: %w", err)
	}
	s.undoSpare = addSpareProcessor(len(s.Loops))
	s.spareProcessor = runtime.GOMAXPROCS(0) > len(s.Loops)
	for _, l := range s.Loops {
		s.running.Go(func() {
			if err := l.serve(); err != nil {
				s.Log.Error("an event loop has failed", "cause", err)
				s.setDone()
			}
		})
		l.poller.Wake() // for tasks posted before; its endBatch also allows further wake-ups
	}
	s.background.Go(s.runTicker)
	return nil
}

func (s *Server) openPollers() (err error) {
	for _, l := range s.Loops {
		l.readBuffer = make([]byte, readBufferSize)
		l.poller, err = poller.New(l.handle)
		if err != nil {
			return err
		}
	}
	for i, ln := range s.listeners {
		l := s.Loops[i%len(s.Loops)]
		l.listeners = append(l.listeners, ln)
		if err := l.poller.Watch(ln.FD, 0, poller.Read); err != nil {
			return err
		}
	}
	return nil
}

// ErrStopped is for loops that ended without being asked to.
var ErrStopped = errors.New("an event loop has failed")

// Done is closed when the server ends, which before Stop is a failure.
func (s *Server) Done() <-chan struct{} { return s.ctx.Done() }

// Stop closes every socket and waits until every session has been told.
func (s *Server) Stop() {
	s.stopping.Store(true)
	for _, l := range s.Loops {
		if l.poller != nil {
			l.poller.Wake()
		}
	}
	s.running.Wait()
	for _, l := range s.Loops {
		l.mu.Lock() // for good: from here on, the loops are this goroutine's
	}
	s.setDone()
	for _, ln := range s.listeners {
		ln.Close()
	}
	for _, l := range s.Loops {
		l.flushAll()
		for len(l.conns) > 0 {
			l.conns[0].Abort(GoingAway.Label)
		}
	}
	s.background.Wait()
	for _, l := range s.Loops {
		for l.runNext() {
			l.flush()
		}
		if l.poller != nil {
			l.poller.Close()
		}
	}
	s.closeSenders()
	s.undoSpare()
}
