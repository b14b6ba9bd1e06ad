//go:build !linux

package seccomp

import "errors"

// IOUring is empty, because only Linux has io_uring.
var IOUring []uint32

// Refuse fails unless there is nothing to refuse.
func Refuse(calls ...uint32) error {
	if len(calls) > 0 {
		return errors.New("only Linux has seccomp")
	}
	return nil
}
