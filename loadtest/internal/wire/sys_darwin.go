package wire

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// poller is a level-triggered kqueue.
type poller struct {
	fd    int
	ready [batchSize]unix.Kevent_t
}

func newPoller() (*poller, error) {
	fd, err := unix.Kqueue()
	if err != nil {
		return nil, err
	}
	p := &poller{fd: fd}
	if err := p.change(unix.Kevent_t{Filter: unix.EVFILT_USER, Flags: unix.EV_ADD | unix.EV_CLEAR}); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) change(e unix.Kevent_t) error {
	_, err := unix.Kevent(p.fd, []unix.Kevent_t{e}, nil, nil)
	return err
}

func (p *poller) add(fd int) error {
	return p.change(unix.Kevent_t{Ident: uint64(fd), Filter: unix.EVFILT_READ, Flags: unix.EV_ADD})
}

// remove has nothing to do: closing a descriptor deletes its events.
func (*poller) remove(int) {}

func (p *poller) watchWrites(fd int, on bool) error {
	e := unix.Kevent_t{Ident: uint64(fd), Filter: unix.EVFILT_WRITE, Flags: unix.EV_DELETE}
	if on {
		e.Flags = unix.EV_ADD
	}
	return p.change(e)
}

// rearm has nothing to do: a socket is reported for as long as it is readable.
func (*poller) rearm(int, bool) error { return nil }

func (p *poller) wake() {
	_ = p.change(unix.Kevent_t{Filter: unix.EVFILT_USER, Fflags: unix.NOTE_TRIGGER})
}

func (p *poller) close() { _ = unix.Close(p.fd) }

// wait appends what is ready to events. A negative timeout waits for ever.
func (p *poller) wait(events []event, timeout time.Duration) []event {
	var limit *unix.Timespec
	if timeout >= 0 {
		limit = new(unix.NsecToTimespec(int64(timeout)))
	}
	n, err := unix.Kevent(p.fd, nil, p.ready[:], limit)
	if err != nil && !errors.Is(err, unix.EINTR) {
		panic(err) // only a bug can make the arguments invalid
	}
	for _, e := range p.ready[:max(n, 0)] {
		fd := int(e.Ident)
		if e.Filter == unix.EVFILT_USER {
			fd = wakeEvent
		}
		events = append(events, event{fd: fd, readable: e.Filter == unix.EVFILT_READ, writable: e.Filter == unix.EVFILT_WRITE})
	}
	return events
}

func newSocket(family int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_STREAM, 0)
	if err != nil {
		return 0, err
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

func bind(fd int, source unix.Sockaddr) error { return unix.Bind(fd, source) }

func recv(fd int, p []byte) (int, unix.Errno) { return withErrno(unix.Read(fd, p)) }

func send(fd int, p []byte) (int, unix.Errno) { return withErrno(unix.Write(fd, p)) }

func withErrno(n int, err error) (int, unix.Errno) {
	errno, _ := errors.AsType[unix.Errno](err)
	return n, errno
}

// A batcher takes no transfers: macOS has no call for several sockets.
type batcher struct{}

func newBatcher() *batcher { return &batcher{} }

func (*batcher) run(_ uint16, transfers []transfer) []transfer { return transfers }

func (*batcher) close() {}
