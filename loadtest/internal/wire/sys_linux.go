package wire

import (
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readEvents are edge-triggered, which spares the kernel a second look at each socket that was readable.
const readEvents = unix.EPOLLIN | unix.EPOLLRDHUP | unix.EPOLLET

// poller is an epoll instance.
type poller struct {
	fd, wakeFD int
	ready      [batchSize]unix.EpollEvent
	coarse     bool // the kernel refused epoll_pwait2, so timeouts are whole milliseconds
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	p := &poller{fd: fd}
	p.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err == nil {
		err = p.add(p.wakeFD)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) add(fd int) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: readEvents, Fd: int32(fd)})
}

// remove is needed because a child process, between fork and exec, keeps a closed socket in the set.
func (p *poller) remove(fd int) { _ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }

func (p *poller) watchWrites(fd int, on bool) error {
	e := unix.EpollEvent{Events: readEvents, Fd: int32(fd)}
	if on {
		e.Events |= unix.EPOLLOUT
	}
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_MOD, fd, &e)
}

// rearm makes the poller report a socket again if it is still readable.
func (p *poller) rearm(fd int, watchingWrites bool) error { return p.watchWrites(fd, watchingWrites) }

func (p *poller) wake() { _, _ = unix.Write(p.wakeFD, []byte{1, 0, 0, 0, 0, 0, 0, 0}) }

func (p *poller) close() {
	_ = unix.Close(p.wakeFD)
	_ = unix.Close(p.fd)
}

// wait appends what is ready to events. A negative timeout waits for ever.
func (p *poller) wait(events []event, timeout time.Duration) []event {
	for _, e := range p.ready[:max(p.poll(timeout), 0)] {
		fd := int(e.Fd)
		if fd == p.wakeFD {
			var count [8]byte
			_, _ = unix.Read(fd, count[:])
			fd = wakeEvent
		}
		events = append(events, event{
			fd: fd, readable: e.Events&^unix.EPOLLOUT != 0, writable: e.Events&unix.EPOLLOUT != 0,
			hungUp: e.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0,
		})
	}
	return events
}

func (p *poller) poll(timeout time.Duration) int {
	if timeout == 0 { // it cannot block, so the Go scheduler need not know
		n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.ready)), batchSize, 0, 0, 0)
		return int(n)
	}
	if timeout > 0 && !p.coarse {
		limit := unix.NsecToTimespec(int64(timeout))
		n, _, errno := unix.Syscall6(unix.SYS_EPOLL_PWAIT2, uintptr(p.fd), uintptr(unsafe.Pointer(&p.ready)),
			batchSize, uintptr(unsafe.Pointer(&limit)), 0, 0)
		p.coarse = errno == unix.ENOSYS || errno == unix.EPERM
		return int(n)
	}
	millis := -1
	if timeout >= 0 {
		millis = int((timeout + time.Millisecond - 1) / time.Millisecond)
	}
	n, err := unix.EpollWait(p.fd, p.ready[:], millis)
	if err != nil && !errors.Is(err, unix.EINTR) {
		panic(err) // only a bug can make the arguments invalid
	}
	return n
}

func newSocket(family int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		// Unless a socket has a port range of its own, connect searches all even ports before any odd one, and
		// crawls once half the ports are taken. The system's range still applies. An older kernel refuses the option,
		// which is harmless.
		const allPorts = -1<<16 | 1
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_LOCAL_PORT_RANGE, allPorts)
	}
	return fd, err
}

// bind leaves the choice of port to connect, which can use one port for several destinations.
func bind(fd int, source unix.Sockaddr) error {
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1); err != nil {
		return err
	}
	return unix.Bind(fd, source)
}

// recv and send never block, so they need not tell the Go scheduler; they also skip the file layer of read and write.

func recv(fd int, p []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)),
		0, 0, 0)
	return int(n), errno
}

func send(fd int, p []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)),
		unix.MSG_NOSIGNAL, 0, 0)
	return int(n), errno
}
