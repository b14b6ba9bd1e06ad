package batchsend

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const sendFlags = unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL

// One writes to one socket. A full socket takes zero bytes, which is no error.
//
// The call never blocks, so the scheduler is not told of it. It uses send
// because write is slower: write goes through the kernel's file layer.
func One(fd int32, data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), sendFlags, 0, 0)
	if errno != 0 {
		return result(0, errno)
	}
	return int(n), nil
}
