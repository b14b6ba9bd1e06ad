package mistakes

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

// check returns the command that validates settings and starts nothing.
func check(t *testing.T, flags ...string) *exec.Cmd {
	t.Helper()
	return signalbox(t, append([]string{"serve", "--check"}, flags...)...)
}

func signalbox(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	binary := gt.Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env, cmd.WaitDelay = []string{}, time.Second
	return cmd
}

// expectRefusal runs cmd, which must end by itself with an error that has each of the words.
func expectRefusal(t *testing.T, cmd *exec.Cmd, words ...string) {
	t.Helper()
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() < 1 {
		t.Errorf("%q %q was not refused", cmd.Env, cmd.Args[1:])
		return
	}
	expectWords(t, string(out), words...)
}

func expectSuccess(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%q: %v: %s", cmd.Args[1:], err, out)
	}
}

func expectWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is not in %.400q", word, text)
		}
	}
}

func expect(t *testing.T, r gt.Response, status int, words ...string) {
	t.Helper()
	if r.Status != status {
		t.Errorf("got %d %.200s, want %d %q", r.Status, r.Body, status, words)
		return
	}
	expectWords(t, r.Body, words...)
}

func file(t *testing.T, content string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}
