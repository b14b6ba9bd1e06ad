package loop

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

const readBufferSize = 64 << 10

// acceptsPerPoll is how many sockets each loop listens with on a public address.
// gnet accepts one connection per socket and poll. With one socket, a busy loop
// that polls seldom would keep new clients waiting.
const acceptsPerPoll = 8

// Options configures a Server.
type Options struct {
	LoopCount   int
	Flush       string
	Compression bool
	TLS         *tls.Config

	// TrustedProxies may send a PROXY header, and HTTPProxies X-Forwarded-For.
	TrustedProxies, HTTPProxies []netip.Prefix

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

	started   time.Time
	sendPath  string
	listeners []*Listener
	admission admission
	events    *events

	backlogs, backlogBytes, inputBytes atomic.Int64

	handshakes   atomic.Int64
	handshakeCPU chan struct{} // a semaphore, so that handshakes cannot take all CPU from the loops
	background   sync.WaitGroup

	http                  *Endpoint
	connections           *prometheus.GaugeVec
	closes                *prometheus.CounterVec
	badRequests, timeouts prometheus.Counter
	errHeadTimeout        error
}

// New returns a server that is not yet listening.
func New(o Options) *Server {
	s := &Server{
		Options:        o,
		started:        time.Now(),
		admission:      admission{limits: o.Limits, addresses: make(map[netip.Addr]int)},
		handshakeCPU:   make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2)),
		errHeadTimeout: fmt.Errorf("the request head took more than %v (--head-timeout)", o.HeadTimeout),
	}
	for i := range o.LoopCount {
		l := &Loop{server: s, index: i}
		l.upgrader.Deflate = o.Compression
		s.Loops = append(s.Loops, l)
	}
	s.registerMetrics()
	s.http = s.Endpoint(Endpoint{Protocol: "http"})
	return s
}

// Start returns once the listeners are accepting. Stop must follow even if it fails.
func (s *Server) Start() error {
	if err := s.chooseSendPath(); err != nil {
		return err
	}
	s.Metrics.GaugeVec("send_path", "1 for the way in which output reaches the kernel; see --flush.", "path").WithLabelValues(s.sendPath).Set(1)
	growDescriptorTable(s.listeners[0].placeholder, s.Limits.Connections.Max)
	var addresses []string
	for _, l := range s.listeners {
		copies := 1
		if runtime.GOOS != "linux" { // only Linux binds beside the placeholder
			l.release()
		} else if !l.Admin {
			copies = acceptsPerPoll
		}
		addresses = append(addresses, slices.Repeat([]string{"tcp://" + l.Addr()}, copies)...)
	}
	e := &events{server: s, ready: make(chan struct{}), done: make(chan struct{})}
	s.events = e
	go func() {
		defer close(e.done)
		// With ReusePort each loop accepts for itself and counts the connection
		// before it accepts the next, so no burst can outrun the budget.
		e.err = gnet.Rotate(e, addresses, gnet.WithNumEventLoop(len(s.Loops)), gnet.WithReusePort(true), gnet.WithReuseAddr(true),
			gnet.WithReadBufferCap(readBufferSize), gnet.WithTicker(true), gnet.WithLogger(gnetLogger{s.Log}))
	}()
	select {
	case <-e.ready:
		s.releaseListeners()
		s.deferAccepts()
		return nil
	case <-e.done:
		return fmt.Errorf("starting the event loops: %w", e.err)
	}
}

func (s *Server) releaseListeners() {
	for _, l := range s.listeners {
		l.release()
	}
}

// ErrStopped is for loops that ended without being asked to.
var ErrStopped = errors.New("the event loops stopped, most likely for want of descriptors")

// Done is closed when the loops have ended, which before Stop is a failure.
func (s *Server) Done() <-chan struct{} { return s.events.done }

// Stop closes every socket and waits until every session has been told.
func (s *Server) Stop() {
	s.releaseListeners()
	if e := s.events; e != nil {
		now, cancel := context.WithCancel(context.Background())
		cancel() // Engine.Stop would poll twice a second; done is prompt
		_ = e.engine.Stop(now)
		<-e.done
	}
	s.background.Wait()
	for _, l := range s.Loops { // no loop runs any more, so they are this goroutine's
		if l.retryTimer != nil {
			l.retryTimer.Stop()
		}
		for len(l.conns) > 0 { // half-closed, and so unknown to gnet
			l.conns[0].Abort(GoingAway.Label)
		}
		for l.runNext() {
			l.flush()
		}
	}
	s.closeSenders()
}
