package gatewaytest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

var binaryDir string

var buildBinary = sync.OnceValues(func() (path string, err error) {
	binaryDir, err = os.MkdirTemp("", "signalbox-test")
	if err != nil {
		return "", err
	}
	path = filepath.Join(binaryDir, "signalbox")
	if out, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", path, "github.com/signalbox-gateway/signalbox/cmd/signalbox").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building signalbox: %w\n%s", err, out)
	}
	return path, nil
})

func removeBinary() { _ = os.RemoveAll(binaryDir) }

// Binary returns the path of the signalbox command, built once for the package
// and removed by Main. The variable TEST_GATEWAY_BINARY names another to test.
// The tests of the manual need that file to be called signalbox.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("TEST_GATEWAY_BINARY"); path != "" {
		return path
	}
	path, err := buildBinary()
	check(t, err)
	return path
}

// Process is a gateway in a process of its own.
type Process struct {
	*Target
	*Child // its Logs are the standard error
}

// ServeArgs returns the arguments of a gateway on free loopback ports.
func ServeArgs(dataDir string, more ...string) []string {
	return append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--data-dir", dataDir}, more...)
}

// Spawn runs `signalbox serve` until the test ends.
func Spawn(t testing.TB, dataDir string, flags ...string) *Process {
	t.Helper()
	return SpawnCommand(t, exec.Command(Binary(t), ServeArgs(dataDir, flags...)...))
}

// MemoryCap is the ulimit under which Linux ends a gateway that maps more than
// 512 MiB of writable memory, thread stacks included.
const MemoryCap = "-d 524288"

// SpawnUnder is Spawn after the shell's ulimit with those arguments.
func SpawnUnder(t testing.TB, ulimit, dataDir string, flags ...string) *Process {
	t.Helper()
	shell := []string{"-c", "ulimit " + ulimit + ` && exec "$0" "$@"`, Binary(t)}
	return SpawnCommand(t, exec.Command("sh", append(shell, ServeArgs(dataDir, flags...)...)...))
}

var (
	publicAddr = regexp.MustCompile(`://([\d.]+:\d+)/`)
	adminAddr  = regexp.MustCompile(`://([\d.]+:\d+)/metrics`)
)

// SpawnCommand is Spawn for any command that becomes a gateway.
func SpawnCommand(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	stdout := new(syncBuffer)
	cmd.Stdout, cmd.Stderr = stdout, nil
	p := &Process{&Target{t: t}, Launch(t, cmd)}
	Eventually(t, "the gateway is ready", func() bool {
		if p.Exited() {
			t.Fatalf("the gateway did not start:\n%s", p.Logs())
		}
		return strings.Contains(stdout.String(), "Signalbox is ready.")
	})
	p.Addr = publicAddr.FindStringSubmatch(stdout.String())[1]
	if admin := adminAddr.FindStringSubmatch(stdout.String()); admin != nil {
		p.Admins = admin[1:]
	}
	return p
}

// Terminate sends SIGTERM, waits, and returns the exit code.
func (p *Process) Terminate() int {
	_ = p.Cmd.Process.Signal(syscall.SIGTERM)
	select {
	case <-p.exited:
		return p.Cmd.ProcessState.ExitCode()
	case <-time.After(2 * Patience):
		p.t.Errorf("the gateway did not exit:\n%s", p.Logs())
		return -1
	}
}
