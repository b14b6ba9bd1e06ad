//go:build !linux

package loop

import (
	"errors"

	"golang.org/x/sys/unix"
)

func sendNow(fd int32, data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	return sendResult(unix.Write(int(fd), data))
}

var errNoRing = errors.New("only Linux has it")

type ring struct{}

func newRing() (*ring, error)          { return nil, errNoRing }
func (*ring) send([]send) (int, error) { return 0, errNoRing }
func (*ring) close()                   {}
