package storage

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// interrupter calls fn once the backup has reached the queues.
type interrupter struct {
	bytes.Buffer
	fn func()
}

func (w *interrupter) Write(p []byte) (int, error) {
	if fn := w.fn; fn != nil && bytes.Contains(p, []byte(`{"message"`)) {
		w.fn = nil
		fn()
	}
	return w.Buffer.Write(p)
}

func restored(t *testing.T, file io.Reader) *gt.Node {
	t.Helper()
	dir := t.TempDir()
	_, err := gateway.Restore(t.Context(), gateway.Config{DataDir: dir}, file)
	must(t, err)
	return gt.Start(t, inDir(dir))
}

func TestARunningGatewayIsBackedUpWhileItWritesAndDeletes(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, inDir(filepath.Join(t.TempDir(), strings.Repeat("longer than a socket's address ", 5))))
	s, content := g.Dial("/seed"), noise(50<<10)
	const length = 20
	for nonce := range length {
		for _, queue := range []string{"deleted", "made again", "kept"} {
			send(t, s, queue, nonce, content)
		}
	}
	put(t, g.Target, "a", "before")
	file := &interrupter{fn: func() {
		expect(t, deleteQueue(g.Target, "deleted"), http.StatusNoContent)
		expect(t, deleteQueue(g.Target, "made again"), http.StatusNoContent)
		send(t, s, "made again", 0, "later")
		send(t, s, "kept", length, "later")
	}}
	summary, err := gateway.Backup(t.Context(), g.Config, file)
	if err != nil || summary.Queues != 1 || summary.Messages != length || file.fn != nil {
		t.Fatalf("backup: %+v, %v", summary, err)
	}
	copied := restored(t, file)
	expect(t, get(copied.Target, "a"), http.StatusOK, "before")
	if queues := listQueues(t, copied.Target, 10); len(queues) != 1 || queues["kept"].Length != length {
		t.Errorf("restored %v", queues)
	}
}

func TestABackupCanSaveAllButWhatIsDamaged(t *testing.T) {
	t.Parallel()
	g := gt.Start(t)
	s := g.Dial("/seed")
	for nonce := range 5 {
		for _, queue := range []string{"damaged", "whole"} {
			send(t, s, queue, nonce, fmt.Sprint(queue, nonce))
		}
	}
	put(t, g.Target, "a", "1")
	g.Stop()
	block := filepath.Join(g.Config.DataDir, "jetstream/$G/streams/signalbox_queues/msgs/1.blk")
	data, err := os.ReadFile(block)
	must(t, err)
	must(t, os.WriteFile(block, bytes.Replace(data, []byte("damaged2"), []byte("DAMAGED2"), 1), 0o600))

	name := filepath.Join(t.TempDir(), "backup")
	run := func(flags ...string) (string, error) {
		output, err := exec.Command(gt.Binary(t), append([]string{"backup", "--data-dir", g.Config.DataDir, name}, flags...)...).CombinedOutput()
		return string(output), err
	}
	if output, err := run(); err == nil || !strings.Contains(output, "--skip-damaged") {
		t.Fatalf("a plain backup: %v, %s", err, output)
	}
	output, err := run("--skip-damaged")
	contains(t, output, "message 2 of the queue is unreadable", "queue messages 7", "damaged and not saved whole 1")
	must(t, err)
	if strings.Contains(output, "Backing up") {
		t.Errorf("progress was shown on a pipe: %q", output)
	}
	file, err := os.Open(name)
	must(t, err)
	defer file.Close()
	copied := restored(t, file)
	follow(copied.Target, "whole", "whole0", "whole1", "whole2", "whole3", "whole4")
	follow(copied.Target, "damaged", "damaged0", "damaged1")
	expect(t, get(copied.Target, "a"), http.StatusOK)
}
