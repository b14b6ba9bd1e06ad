//go:build !linux

package poller

import (
	"errors"
	"os"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

// remove replaces fd with a copy of itself. gnet cannot delete a read filter,
// but kqueue drops the filters of a descriptor that is closed.
func (*Poller) remove(fd int) error {
	other, err := unix.Dup(fd)
	if err != nil {
		return os.NewSyscallError("dup", err)
	}
	defer unix.Close(other)
	err = unix.Dup2(other, fd)
	unix.CloseOnExec(fd)
	return os.NewSyscallError("dup2", err)
}

// waker is a pipe.
type waker struct{ read, write int }

func newWaker(events *netpoll.Poller) (waker, error) {
	var ends [2]int
	if err := unix.Pipe(ends[:]); err != nil {
		return waker{}, os.NewSyscallError("pipe", err)
	}
	w := waker{ends[0], ends[1]}
	unix.CloseOnExec(w.read)
	unix.CloseOnExec(w.write)
	err := errors.Join(unix.SetNonblock(w.read, true), unix.SetNonblock(w.write, true),
		events.AddRead(&netpoll.PollAttachment{FD: w.read}, false))
	if err != nil {
		w.close()
	}
	return w, err
}

func (w waker) signal() { _, _ = unix.Write(w.write, []byte{0}) } // a full pipe is readable already

func (w waker) acknowledge(fd int) bool {
	if fd == w.read {
		var signals [64]byte
		_, _ = unix.Read(fd, signals[:])
	}
	return fd == w.read
}

func (w waker) close() { _, _ = unix.Close(w.read), unix.Close(w.write) }
