package release

import (
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	check(t, err)
	return string(text)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(text), &value))
	return value
}

// callAPI returns the body of an answer from the admin listener, which must be a success.
func callAPI(t *testing.T, g *gt.Process, method, path, body string, header ...string) string {
	t.Helper()
	r := g.Admin(method, path, body, header...)
	if r.Status/100 != 2 {
		t.Fatalf("%s %s: %d %s", method, path, r.Status, r.Body)
	}
	return r.Body
}

// lines returns those lines of a file that are not comments.
func lines(t *testing.T, name string) (found []string) {
	t.Helper()
	for line := range strings.Lines(read(t, name)) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			found = append(found, line)
		}
	}
	if len(found) == 0 {
		t.Fatalf("%s lists nothing", name)
	}
	return found
}

// run returns the output of a command that must succeed.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	return succeed(t, exec.Command(program, args...))
}

func succeed(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%.200s: %v\n%s", cmd, err, output)
	}
	return string(output)
}

// refuse checks that a command fails, and that its output has each of the texts.
func refuse(t *testing.T, cmd *exec.Cmd, texts ...string) {
	t.Helper()
	child := gt.Launch(t, cmd)
	gt.Eventually(t, "the command has ended", child.Exited)
	for _, text := range texts {
		if cmd.ProcessState.Success() || !strings.Contains(child.Logs(), text) {
			t.Fatalf("%s, want a failure with %q", cmd.ProcessState, text)
		}
	}
}
