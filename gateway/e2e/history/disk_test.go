package history

import (
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// The streams of the first partition.
const (
	logStream  = "signalbox_history0"
	pageStream = "signalbox_history0_pages"
)

// filesWith returns the files under dir that contain text. A gateway may be changing them.
func filesWith(dir, text string) (paths []string) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		if data, _ := os.ReadFile(path); bytes.Contains(data, []byte(text)) {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// backedUp returns how many publications a backup of dir has.
func backedUp(t *testing.T, dir string) int {
	t.Helper()
	backup, err := exec.Command(gt.Binary(t), "backup", "--data-dir", dir, "-").Output()
	must(t, err)
	return strings.Count(string(backup), `"publication"`)
}

func TestWithoutTheFlagExpiredPublicationsLeaveTheDiskAndBackups(t *testing.T) {
	t.Parallel()
	const secret = "a text that must not be kept for ever"
	for name, count := range map[string]int{"one": 1, "many": 2000} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			g := current(t).start(t, dir, "--history=*", "--history-ttl=10s")
			items := strings.Repeat(","+item("t", strings.Repeat(secret, 30)), count)
			must(t, g.tryPublish("["+items[1:]+"]"))
			g.Kill()
			if len(filesWith(dir, secret)) == 0 {
				t.Fatal("the publications are not on the disk")
			}

			current(t).start(t, dir)
			gt.Eventually(t, "no file has a publication", func() bool { return len(filesWith(dir, secret)) == 0 })
			if count := backedUp(t, dir); count > 0 {
				t.Errorf("a backup has %d publications", count)
			}
		})
	}
}

func TestWithoutTheFlagPublicationsStayUntilTheyExpire(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	g := current(t).start(t, dir, "--history=*", "--history-ttl=1h")
	g.publish("t", "x")
	g.stop()
	current(t).start(t, dir, "--history-ttl=1s")
	if count := backedUp(t, dir); count != 1 {
		t.Errorf("a backup has %d publications", count)
	}
}
