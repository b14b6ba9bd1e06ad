package batchsend

import (
	"errors"
	"os"
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/io_uring.h.
const (
	opSend         = 26
	enterGetEvents = 1
	featSingleMmap = 1
	offsetEntries  = 0x10000000
)

type ringParams struct {
	sqEntries, cqEntries, flags, _, _, features uint32
	_                                           [4]uint32

	sqHead, sqTail, sqMask, _, _, _, sqArray uint32
	_                                        [3]uint32

	cqHead, cqTail, cqMask, _, _, cqArray uint32
	_                                     [4]uint32
}

type submission struct {
	opcode, _ uint8
	_         uint16
	fd        int32
	_         uint64
	addr      uint64
	length    uint32
	msgFlags  uint32
	userData  uint64
	_         [3]uint64
}

type completion struct {
	userData uint64
	result   int32
	_        uint32
}

// ring is an io_uring instance. MSG_DONTWAIT makes each send complete inside
// io_uring_enter.
type ring struct {
	fd             int
	shared, mapped []byte

	sqHead, sqTail, cqHead, cqTail *atomic.Uint32
	submissions                    []submission
	completions                    []completion
}

// NewUring returns a Sender that uses io_uring.
func NewUring() (Sender, error) {
	var p ringParams
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, MaxBatch, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, os.NewSyscallError("io_uring_setup", errno)
	}
	r := &ring{fd: int(fd)}
	if err := r.mmap(&p); err != nil {
		r.Close()
		return nil, err
	}
	return probed(r)
}

func (r *ring) mmap(p *ringParams) (err error) {
	if p.features&featSingleMmap == 0 {
		return errors.New("the kernel is too old")
	}
	const protection, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.sqArray+4*p.sqEntries, p.cqArray+uint32(unsafe.Sizeof(completion{}))*p.cqEntries)
	r.shared, err = unix.Mmap(r.fd, 0, int(size), protection, flags)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	r.mapped, err = unix.Mmap(r.fd, offsetEntries, int(unsafe.Sizeof(submission{}))*int(p.sqEntries), protection, flags)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.shared[offset])) }
	r.sqHead, r.sqTail, r.cqHead, r.cqTail = word(p.sqHead), word(p.sqTail), word(p.cqHead), word(p.cqTail)
	r.submissions = unsafe.Slice((*submission)(unsafe.Pointer(&r.mapped[0])), p.sqEntries)
	r.completions = unsafe.Slice((*completion)(unsafe.Pointer(&r.shared[p.cqArray])), p.cqEntries)
	for i := range p.sqEntries {
		word(p.sqArray + 4*i).Store(i)
	}
	return nil
}

func (r *ring) Send(batch []Send) (done int, err error) {
	first := r.sqTail.Load()
	for i := range batch {
		s := &batch[i]
		r.submissions[(first+uint32(i))%MaxBatch] = submission{
			opcode: opSend, fd: s.FD, msgFlags: unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL, userData: uint64(i),
			addr: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(s.Data)))), length: uint32(len(s.Data)),
		}
	}
	r.sqTail.Store(first + uint32(len(batch)))

	for completed := 0; completed < len(batch) && err == nil; {
		_, _, errno := unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd),
			uintptr(len(batch)-done), uintptr(len(batch)-completed), enterGetEvents, 0, 0)
		if errno != 0 && errno != unix.EINTR {
			err = os.NewSyscallError("io_uring_enter", errno)
		}
		done = int(r.sqHead.Load() - first)
		completed += r.reap(batch)
	}
	runtime.KeepAlive(batch)
	return done, err
}

func (r *ring) reap(batch []Send) int {
	head, tail := r.cqHead.Load(), r.cqTail.Load()
	for i := head; i != tail; i++ {
		c := r.completions[i&uint32(len(r.completions)-1)]
		batch[c.userData].setResult(int(c.result))
	}
	r.cqHead.Store(tail)
	return int(tail - head)
}

func (r *ring) Close() {
	_, _ = unix.Munmap(r.shared), unix.Munmap(r.mapped)
	_ = unix.Close(r.fd)
}
