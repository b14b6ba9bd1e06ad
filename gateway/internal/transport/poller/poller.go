// Package poller waits for sockets to become ready, on gnet's epoll and kqueue
// poller. Readiness is level-triggered: it is reported until it has been acted on.
package poller

import (
	"errors"
	"sync"
	"time"

	gneterrors "github.com/panjf2000/gnet/v2/pkg/errors"
	"github.com/panjf2000/gnet/v2/pkg/netpoll"
)

// Events is a set of the things that a socket is ready for.
type Events uint8

// A socket that has failed is ready for both.
const (
	Read Events = 1 << iota
	Write
)

// Woken is the descriptor that a Handler gets after Wake.
const Woken = -1

// Handler acts on one event, and reports whether it wants the rest of the
// batch. The sockets in a dropped batch are reported again; a Woken is not.
type Handler func(fd int, events Events) (more bool)

// Poller belongs to one goroutine, but any may call Wake.
type Poller struct {
	events   *netpoll.Poller
	callback netpoll.PollEventHandler
	alarm    alarm

	mu     sync.RWMutex // keeps Wake from writing to a descriptor that Close has given up
	waker  waker
	closed bool
}

// New returns a poller that calls handle.
func New(handle Handler) (*Poller, error) {
	events, err := netpoll.OpenPoller()
	if err != nil {
		return nil, err
	}
	p := &Poller{events: events}
	p.waker, err = newWaker(events)
	if err != nil {
		_ = events.Close()
		return nil, err
	}
	p.alarm, err = newAlarm(p)
	if err != nil {
		p.waker.close()
		_ = events.Close()
		return nil, err
	}
	p.callback = func(fd int, event netpoll.IOEvent, flags netpoll.IOFlags) error {
		var ready Events
		if netpoll.IsReadEvent(event) {
			ready |= Read
		}
		if netpoll.IsWriteEvent(event) {
			ready |= Write
		}
		if netpoll.IsErrorEvent(event, flags) {
			ready = Read | Write
		}
		if p.waker.acknowledge(fd) || p.alarm.is(fd) {
			fd = Woken
		}
		if !handle(fd, ready) {
			return gneterrors.ErrEngineShutdown // the way to make Polling return
		}
		return nil
	}
	return p, nil
}

// Poll handles events until the Handler wants no more. It begins with a wait
// that blocks. After each batch it polls once more without blocking and then
// yields to the scheduler, which a Handler can skip by ending the call.
func (p *Poller) Poll() error {
	if err := p.events.Polling(p.callback); !errors.Is(err, gneterrors.ErrEngineShutdown) {
		return err
	}
	return nil
}

// Watch changes the events that fd is watched for. Closing fd ends the watch.
func (p *Poller) Watch(fd int, before, after Events) error {
	socket := &netpoll.PollAttachment{FD: fd}
	switch {
	case before == after:
		return nil
	case before == Read && after == Read|Write:
		return p.events.ModReadWrite(socket, false)
	case before == Read|Write && after == Read:
		return p.events.ModRead(socket, false)
	case before != 0:
		if err := p.remove(fd); err != nil {
			return err
		}
	}
	switch after {
	case Read:
		return p.events.AddRead(socket, false)
	case Write:
		return p.events.AddWrite(socket, false)
	case Read | Write:
		return p.events.AddReadWrite(socket, false)
	}
	return nil
}

// Wake has the Handler called with Woken, after the events that are ready now.
// It does not use gnet's Trigger, which would hang after a dropped batch.
func (p *Poller) Wake() {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if !p.closed {
		p.waker.signal()
	}
}

// WakeAfter is one Wake after d, in place of any that an earlier call has left to come.
// It must not run at the same time as Close, or after it.
func (p *Poller) WakeAfter(d time.Duration) { p.alarm.set(d) }

// Close releases the poller's descriptors. Poll must not be running.
func (p *Poller) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.alarm.close()
	p.waker.close()
	_ = p.events.Close()
}
