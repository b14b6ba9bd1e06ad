package batchsend

import (
	"os"
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/aio_abi.h and fs/aio.c.
const (
	cmdWrite     = 1
	aioRingMagic = 0xa10a10a1
)

type controlBlock struct {
	userData uint64
	_        uint64
	opcode   uint16
	_        int16
	fd       int32
	addr     uint64
	length   uint64
	_        [3]uint64
}

type aioEvent struct {
	userData, _ uint64
	result, _   int64
}

// aioRing is the start of the memory in which the kernel puts completions. The
// events follow it. Its address is also the context's id.
type aioRing struct {
	_, size               uint32
	head, tail            atomic.Uint32
	magic, _, incompat, _ uint32
}

// aio is a Linux AIO context. The kernel has no asynchronous write for sockets,
// so it does each write inside io_submit, and a non-blocking socket never waits.
//
// A write to a reset socket raises SIGPIPE, which Go ignores.
type aio struct {
	ring     *aioRing
	blocks   [MaxBatch]controlBlock
	pointers [MaxBatch]*controlBlock
	events   [MaxBatch]aioEvent
}

// NewAIO returns a Sender that uses Linux AIO, which container engines allow.
func NewAIO() (Sender, error) {
	a := new(aio)
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, MaxBatch, uintptr(unsafe.Pointer(&a.ring)), 0); errno != 0 {
		return nil, os.NewSyscallError("io_setup", errno)
	}
	for i := range a.blocks {
		a.pointers[i] = &a.blocks[i]
	}
	return probed(a)
}

func (a *aio) Send(batch []Send) (done int, err error) {
	for i := range batch {
		s := &batch[i]
		a.blocks[i] = controlBlock{
			userData: uint64(i), opcode: cmdWrite, fd: s.FD,
			addr: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(s.Data)))), length: uint64(len(s.Data)),
		}
	}
	defer runtime.KeepAlive(batch)
	for done < len(batch) && err == nil { // the kernel may take only part of a batch
		n, _, errno := unix.RawSyscall(unix.SYS_IO_SUBMIT, uintptr(unsafe.Pointer(a.ring)),
			uintptr(len(batch)-done), uintptr(unsafe.Pointer(&a.pointers[done])))
		if errno != 0 {
			return done, os.NewSyscallError("io_submit", errno)
		}
		submitted := batch[done : done+int(n)]
		done += len(submitted)
		for i := range submitted {
			submitted[i].Err = errNoResult
		}
		err = a.await(batch, len(submitted)-a.reap(batch))
	}
	return done, err
}

// reap takes completions straight from the ring, which saves a system call.
func (a *aio) reap(batch []Send) (count int) {
	r := a.ring
	if r.magic != aioRingMagic || r.incompat != 0 {
		return 0
	}
	events := unsafe.Slice((*aioEvent)(unsafe.Add(unsafe.Pointer(r), unsafe.Sizeof(*r))), r.size)
	head := r.head.Load()
	for tail := r.tail.Load(); head != tail; count++ {
		batch[events[head].userData].setResult(int(events[head].result))
		head = (head + 1) % r.size
	}
	r.head.Store(head)
	return count
}

// await waits for completions that were not in the ring. Only a sandbox that
// emulates AIO leaves any.
func (a *aio) await(batch []Send, count int) error {
	for count > 0 {
		timeout := unix.NsecToTimespec(int64(probeTimeout))
		n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, uintptr(unsafe.Pointer(a.ring)), uintptr(count), uintptr(count),
			uintptr(unsafe.Pointer(&a.events)), uintptr(unsafe.Pointer(&timeout)), 0)
		switch {
		case errno == unix.EINTR:
			continue
		case errno != 0:
			return os.NewSyscallError("io_getevents", errno)
		case n == 0:
			return errNoResult
		}
		for _, e := range a.events[:n] {
			batch[e.userData].setResult(int(e.result))
		}
		count -= int(n)
	}
	return nil
}

// Close takes tens of milliseconds, which the kernel spends waiting.
func (a *aio) Close() {
	_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, uintptr(unsafe.Pointer(a.ring)), 0, 0)
}
