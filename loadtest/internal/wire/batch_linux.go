package wire

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// aioRequest is the kernel's struct iocb.
type aioRequest struct {
	index   uint64 // returned in the completion
	_       [2]uint32
	opcode  uint16
	_       int16
	fd      uint32
	address uint64
	length  uint64
	_       [3]uint64
}

// aioCompletion is the kernel's struct io_event.
type aioCompletion struct {
	index  uint64
	_      uint64
	result int64 // bytes, or a negative errno
	_      int64
}

// minAIOBatch is the fewest transfers for which AIO's two system calls cost less than one for each transfer.
const minAIOBatch = 4

// A batcher carries out up to batchSize transfers in one io_submit. On a non-blocking socket, Linux AIO completes a
// request inside that call. Container engines allow AIO, and refuse io_uring.
type batcher struct {
	context     uintptr // 0 where AIO is not available
	requests    [batchSize]aioRequest
	pointers    [batchSize]*aioRequest
	completions [batchSize]aioCompletion
	probeBuffer [1]byte
}

// newBatcher falls back to one system call for each transfer if the kernel refuses AIO.
func newBatcher() *batcher {
	b := &batcher{}
	for i := range b.requests {
		b.pointers[i] = &b.requests[i]
	}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, batchSize, uintptr(unsafe.Pointer(&b.context)), 0); errno != 0 {
		b.context = 0
	} else if !b.completesAtOnce() {
		b.close()
	}
	return b
}

// completesAtOnce reports whether a read of an empty socket fails inside io_submit. A sandbox that emulates AIO may
// complete it later.
func (b *batcher) completesAtOnce() bool {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	probe := []transfer{{conn: &Conn{fd: pair[0]}, data: b.probeBuffer[:]}}
	if b.submit(opRead, probe) != 1 {
		return false
	}
	n, _ := b.collect(probe, &unix.Timespec{})
	return n == 1 && probe[0].errno == unix.EAGAIN
}

// run returns the transfers that AIO did not take.
func (b *batcher) run(opcode uint16, transfers []transfer) []transfer {
	if b.context == 0 || len(transfers) < minAIOBatch {
		return transfers
	}
	taken := b.submit(opcode, transfers)
	for done := 0; done < taken; {
		n, errno := b.collect(transfers, nil)
		if errno != 0 && errno != unix.EINTR {
			panic(errno) // only a bug can cause this: completesAtOnce has shown that the call works
		}
		done += n
	}
	return transfers[taken:]
}

// submit returns how many of the transfers the kernel took, counted from the first.
func (b *batcher) submit(opcode uint16, transfers []transfer) int {
	for i := range transfers {
		t := &transfers[i]
		b.requests[i] = aioRequest{
			index: uint64(i), opcode: opcode, fd: uint32(t.conn.fd),
			address: uint64(uintptr(unsafe.Pointer(&t.data[0]))), length: uint64(len(t.data)),
		}
	}
	n, _, errno := unix.RawSyscall(unix.SYS_IO_SUBMIT, b.context, uintptr(len(transfers)), uintptr(unsafe.Pointer(&b.pointers)))
	if errno != 0 {
		return 0
	}
	return int(n)
}

// collect stores the outcome of the transfers that have completed, and returns their number.
func (b *batcher) collect(transfers []transfer, timeout *unix.Timespec) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, b.context, 1, batchSize,
		uintptr(unsafe.Pointer(&b.completions)), uintptr(unsafe.Pointer(timeout)), 0)
	if errno != 0 {
		return 0, errno
	}
	for _, done := range b.completions[:n] {
		t := &transfers[done.index]
		t.n, t.errno = int(max(done.result, 0)), unix.Errno(max(-done.result, 0))
	}
	return int(n), 0
}

func (b *batcher) close() {
	if b.context != 0 {
		_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, b.context, 0, 0)
		b.context = 0
	}
}
