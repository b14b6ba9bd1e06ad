package loop

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const sendFlags = unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL

// sendNow never blocks, so it skips the scheduler's bookkeeping; and send
// skips the file layer that write goes through.
func sendNow(fd int32, data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), sendFlags, 0, 0)
	if errno != 0 {
		return sendResult(0, errno)
	}
	return int(n), nil
}
