package storage

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestBackupShowsProgressOnATerminal(t *testing.T) {
	t.Parallel()
	g := gt.Start(t)
	send(t, g.Dial("/seed"), "q", 0, "x")

	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer screen.Close()
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)

	cmd := exec.Command(gt.Binary(t), "backup", "--data-dir", g.Config.DataDir, filepath.Join(t.TempDir(), "backup"))
	cmd.Stderr, cmd.Env = terminal, append(os.Environ(), "TERM=xterm")
	err = cmd.Run()
	must(t, terminal.Close())
	shown, _ := io.ReadAll(screen) // a terminal ends with an error
	contains(t, string(shown), "Backing up: 100% (1 of 1 queue messages)", "Backed up: documents 0, queues 1")
	must(t, err)
}
