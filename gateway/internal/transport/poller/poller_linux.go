package poller

import (
	"os"
	"unsafe"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

func (p *Poller) remove(fd int) error { return p.events.Delete(fd) }

// waker is an edge-triggered eventfd. Each write is an event, so it is never read.
type waker struct{ fd int }

func newWaker(events *netpoll.Poller) (waker, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return waker{}, os.NewSyscallError("eventfd", err)
	}
	err = events.AddRead(&netpoll.PollAttachment{FD: fd}, true)
	if err != nil {
		_ = unix.Close(fd)
	}
	return waker{fd}, err
}

func (w waker) signal() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(w.fd), uintptr(unsafe.Pointer(&one)), 8) // fails only after 2^64 writes
}

func (w waker) acknowledge(fd int) bool { return fd == w.fd }

func (w waker) close() { _ = unix.Close(w.fd) }
