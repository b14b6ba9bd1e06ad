package loop_test

import (
	"os/exec"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/loadtest/seccomp"
)

func TestAutoTakesTheBestSendPathThatIsAllowed(t *testing.T) {
	binary := gt.Binary(t)
	for name, c := range map[string]struct {
		refused       []uint32
		path, missing string
	}{
		"a container":    {seccomp.IOUring, "aio", "uring"},
		"io_uring_enter": {[]uint32{unix.SYS_IO_URING_ENTER}, "aio", "uring"},
		"io_setup":       {slices.Concat(seccomp.IOUring, []uint32{unix.SYS_IO_SETUP}), "write", "aio"},
		"io_submit":      {slices.Concat(seccomp.IOUring, []uint32{unix.SYS_IO_SUBMIT}), "write", "aio"},
	} {
		t.Run(name, func(t *testing.T) {
			if err := seccomp.Refuse(c.refused...); err != nil {
				t.Fatal(err)
			}
			p := gt.Spawn(t, t.TempDir(), "--protocols", "signal", "--loops", "1")
			a, b := p.Subscribe("t"), p.Subscribe("t")
			a.Send(`{"type":"publish","topic":"t"}`)
			a.Expect(`{"type":"publish","topic":"t","clients":2}`)
			b.Expect(`{"type":"publish","topic":"t","clients":2}`)
			p.AwaitMetric(`signalbox_send_path{path="`+c.path+`"}`, 1)

			out, err := exec.CommandContext(t.Context(), binary, gt.ServeArgs(t.TempDir(), "--flush", c.missing)...).CombinedOutput()
			contains(t, string(out), "--flush "+c.missing+": ")
			contains(t, string(out), " is not available")
			if err == nil {
				t.Error("the exit code is 0")
			}
		})
	}
}
