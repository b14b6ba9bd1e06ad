package faults

import (
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestInheritedDescriptorsCountAgainstTheLimit(t *testing.T) {
	null, err := os.Open(os.DevNull)
	if err != nil {
		t.Fatal(err)
	}
	defer null.Close()
	cmd := exec.Command("sh", append([]string{"-c", `ulimit -n 1024 && exec "$0" "$@"`, gt.Binary(t)}, gt.ServeArgs(t.TempDir())...)...)
	cmd.ExtraFiles = slices.Repeat([]*os.File{null}, 200)
	p := gt.SpawnCommand(t, cmd)
	for range int(p.Metric(`signalbox_limit{limit="connections"}`)) {
		p.Wire("/peers")
	}
	w := connect(t, p.Target)
	w.Send(gt.Handshake("/peers"))
	contains(t, w.ExpectBody(http.StatusServiceUnavailable), "--max-connections")
	if failed := p.Metric("signalbox_accept_errors_total"); failed > 0 {
		t.Errorf("%v accepts failed", failed)
	}
}

func TestAFailedAcceptEndsNothingAndItsClientGetsInLater(t *testing.T) {
	p := spawn(t, "--protocols=signal")
	present := p.Subscribe("t")
	var limit unix.Rlimit
	setLimit := func(to, old *unix.Rlimit) {
		if err := unix.Prlimit(p.Cmd.Process.Pid, unix.RLIMIT_NOFILE, to, old); err != nil {
			t.Fatal(err)
		}
	}
	setLimit(nil, &limit)
	setLimit(&unix.Rlimit{Cur: 3, Max: limit.Max}, nil)
	waiting := connect(t, p.Target)
	waiting.Send(gt.Handshake("/signal"))
	gt.Eventually(t, "an accept has failed", func() bool { return strings.Contains(p.Logs(), "cannot accept connections") })
	present.Ping()

	setLimit(&limit, nil)
	waiting.ExpectStatus(http.StatusSwitchingProtocols)
	if failed := p.Metric("signalbox_accept_errors_total"); failed < 1 || failed > 500 {
		t.Errorf("%v accepts failed; the listener should pause after each", failed)
	}
}

func TestTooLowADescriptorLimitStopsTheStartAndIsNamed(t *testing.T) {
	args := append([]string{"-c", `ulimit -n 100 && exec "$0" "$@"`, gt.Binary(t)}, gt.ServeArgs(t.TempDir())...)
	out, err := exec.CommandContext(t.Context(), "sh", args...).CombinedOutput()
	contains(t, string(out), "the descriptor limit (ulimit -n) is 100, and the gateway needs more than 1")
	if err == nil {
		t.Error("the exit code is 0")
	}
}
