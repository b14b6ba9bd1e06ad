//go:build !linux

package batchsend

import (
	"errors"

	"golang.org/x/sys/unix"
)

// One writes to one socket. A full socket takes zero bytes, which is no error.
func One(fd int32, data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	return result(unix.Write(int(fd), data))
}

var errLinuxOnly = errors.New("only Linux has it")

// NewUring fails on this system.
func NewUring() (Sender, error) { return nil, errLinuxOnly }

// NewAIO fails on this system.
func NewAIO() (Sender, error) { return nil, errLinuxOnly }
