package loop

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"
)

// refusalTimeout is how long a client that will be refused may take to ask.
const refusalTimeout = time.Second

// events is gnet's handler.
type events struct {
	server *Server
	engine gnet.Engine
	ready  chan struct{}
	done   chan struct{}
	err    error // set before done is closed

	// gnet exposes an event loop only through its connections, so each event loop
	// is paired with a Loop when it opens its first connection.
	loops    sync.Map // gnet.EventLoop to *Loop
	paired   atomic.Int32
	stopping atomic.Bool
	ticked   bool
}

func (e *events) OnBoot(engine gnet.Engine) gnet.Action {
	e.engine = engine
	return gnet.None
}

func (e *events) OnShutdown(gnet.Engine) {
	e.stopping.Store(true)
	for _, l := range e.server.Loops {
		l.setEvents(nil)
	}
}

// OnTick runs off the loops, from the moment that all of them are listening.
func (e *events) OnTick() (time.Duration, gnet.Action) {
	if !e.ticked {
		e.ticked = true
		close(e.ready)
	}
	for _, l := range e.server.Loops[:e.paired.Load()] {
		l.Post(Func((*Loop).tick), 0)
	}
	return e.server.tickInterval(), gnet.None
}

func (e *events) loopOf(socket gnet.Conn) *Loop {
	if l, ok := e.loops.Load(socket.EventLoop()); ok {
		return l.(*Loop)
	}
	l := e.server.Loops[e.paired.Add(1)-1]
	e.loops.Store(socket.EventLoop(), l)
	if l.setEvents(socket.EventLoop()); e.stopping.Load() {
		l.setEvents(nil)
	}
	return l
}

func (e *events) OnOpen(socket gnet.Conn) ([]byte, gnet.Action) {
	s := e.server
	listener := s.listenerOf(socket.LocalAddr())
	admin := s.listeners[listener].Admin
	quota := s.admission.enter(admin)
	if quota == 0 {
		return nil, gnet.Close
	}
	l := e.loopOf(socket)
	l.readClock()
	c := &Conn{
		loop: l, socket: socket, fd: int32(socket.Fd()), listener: listener, quota: quota,
		phase: phaseHead, endpoint: s.http, deadline: l.now + s.HeadTimeout,
	}
	if quota == quotaOverflow {
		c.deadline = min(c.deadline, l.now+refusalTimeout)
	}
	socket.SetContext(c)
	s.http.open.Inc()
	l.add(c)
	switch {
	case admin:
	case within(s.TrustedProxies, c.Addr()):
		c.phase = phaseProxy
	default:
		c.peerKnown()
	}
	return nil, gnet.None
}

func (e *events) OnTraffic(socket gnet.Conn) gnet.Action {
	c := socket.Context().(*Conn)
	data, _ := socket.Next(-1) // always everything, so gnet's unbounded buffer stays empty
	l := c.loop
	l.readClock()
	l.stats.bytesIn.Add(int64(len(data)))
	l.reading = true
	c.guard(func() { c.receive(data) })
	l.reading = false
	l.afterRead()
	return gnet.None
}

func (e *events) OnClose(socket gnet.Conn, cause error) gnet.Action {
	if c, ok := socket.Context().(*Conn); ok && !c.keepHalfClosed(cause) {
		c.closed()
	}
	return gnet.None
}

// gnetLogger keeps gnet off standard output.
type gnetLogger struct{ log *slog.Logger }

func (gnetLogger) Debugf(string, ...any)               {}
func (gnetLogger) Infof(string, ...any)                {}
func (g gnetLogger) Warnf(format string, args ...any)  { g.log.Debug(fmt.Sprintf(format, args...)) }
func (g gnetLogger) Errorf(format string, args ...any) { g.log.Error(fmt.Sprintf(format, args...)) }
func (g gnetLogger) Fatalf(format string, args ...any) { g.Errorf(format, args...) }
