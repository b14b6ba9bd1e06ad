package batchsend

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// probeTimeout is how long a send may take before it counts as blocking.
const probeTimeout = 3 * time.Second

var errNoResult = errors.New("a send did not complete")

// setResult takes a completion's result: a count of bytes, or a negated errno.
func (s *Send) setResult(code int) {
	s.Sent, s.Err = code, nil
	if code < 0 {
		s.Sent, s.Err = result(0, unix.Errno(-code))
	}
}

// probed returns s if it works, and otherwise closes it. A sandbox may allow
// the setup and refuse the rest, or make a send to a full socket wait.
func probed(s Sender) (Sender, error) {
	if err := probe(s); err != nil {
		s.Close()
		return nil, fmt.Errorf("a trial send failed: %w", err)
	}
	return s, nil
}

// probe sends to a socket until it is full.
func probe(s Sender) error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	timeout := unix.NsecToTimeval(int64(probeTimeout))
	_ = unix.SetsockoptTimeval(pair[0], unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout) // ends a send that does block
	_ = unix.SetsockoptInt(pair[0], unix.SOL_SOCKET, unix.SO_SNDBUF, 1)              // the least, so it fills soon

	trial := []Send{{FD: int32(pair[0]), Data: make([]byte, 4096)}}
	for i := range 4096 {
		start := time.Now()
		_, err := s.Send(trial)
		err = errors.Join(err, trial[0].Err)
		switch {
		case err != nil:
			return err
		case time.Since(start) >= probeTimeout:
			return errors.New("it waited for a full socket")
		case trial[0].Sent == 0 && i == 0:
			return errors.New("an empty socket took nothing")
		case trial[0].Sent == 0:
			return nil
		}
	}
	return errors.New("the socket never filled")
}
