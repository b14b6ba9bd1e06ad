package poller

import (
	"os"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

// alarm is an edge-triggered timerfd, which is never read. The kernel wakes the
// poller's thread itself, where a Go timer would first wake others.
type alarm struct{ fd int }

func newAlarm(p *Poller) (alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return alarm{}, os.NewSyscallError("timerfd_create", err)
	}
	err = p.events.AddRead(&netpoll.PollAttachment{FD: fd}, true)
	if err != nil {
		_ = unix.Close(fd)
	}
	return alarm{fd}, err
}

func (a alarm) set(d time.Duration) {
	once := unix.ItimerSpec{Value: unix.NsecToTimespec(max(int64(d), 1))} // zero would turn it off
	_ = unix.TimerfdSettime(a.fd, 0, &once, nil)                          // fails only for a bad argument
}

func (a alarm) is(fd int) bool { return fd == a.fd }

func (a alarm) close() { _ = unix.Close(a.fd) }
