package loop_test

import (
	"os/exec"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// refuse makes one system call fail, as a container's profile does, for the
// processes that the test starts. The thread ends with the test.
func refuse(t *testing.T, call uint32) {
	t.Helper()
	runtime.LockOSThread()
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		t.Fatal(err)
	}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(program))); errno != 0 {
		t.Fatal(errno)
	}
}

func TestPlainWritesTakeOverWhereIOUringIsRefused(t *testing.T) {
	binary := gt.Binary(t)
	for name, call := range map[string]uint32{"setup": unix.SYS_IO_URING_SETUP, "enter": unix.SYS_IO_URING_ENTER} {
		t.Run(name, func(t *testing.T) {
			refuse(t, call)
			p := gt.Spawn(t, t.TempDir(), "--protocols", "signal", "--loops", "1")
			a, b := p.Subscribe("t"), p.Subscribe("t")
			a.Send(`{"type":"publish","topic":"t"}`)
			a.Expect(`{"type":"publish","topic":"t","clients":2}`)
			b.Expect(`{"type":"publish","topic":"t","clients":2}`)
			contains(t, p.Logs(), "using plain writes")

			out, err := exec.CommandContext(t.Context(), binary, gt.ServeArgs(t.TempDir(), "--flush", "uring")...).CombinedOutput()
			if contains(t, string(out), "--flush uring: io_uring is not available"); err == nil {
				t.Error("the exit code is 0")
			}
		})
	}
}
