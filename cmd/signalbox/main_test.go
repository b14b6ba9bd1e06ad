package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
)

// actAsMain makes the test binary be signalbox, which saves building it.
const actAsMain = "TEST_ACT_AS_SIGNALBOX"

func TestMain(m *testing.M) {
	if os.Getenv(actAsMain) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// signalbox returns the real command, in an empty directory and without the caller's settings.
func signalbox(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Dir, cmd.Env = t.TempDir(), []string{actAsMain + "=1", "GORACE=atexit_sleep_ms=0"}
	return cmd
}

// outcome runs a command to its end.
func outcome(t *testing.T, cmd *exec.Cmd) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errs.String()
}

func serveOnLoopback(t *testing.T, flags ...string) *exec.Cmd {
	t.Helper()
	return signalbox(t, slices.Concat([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"}, flags)...)
}

// started returns a gateway's start-up message, and a function that stops it and returns its logs.
func started(t *testing.T, cmd *exec.Cmd) (message string, stop func() string) {
	t.Helper()
	var logs bytes.Buffer
	if cmd.Stderr == nil {
		cmd.Stderr = &logs
	}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test's context has killed it
	stop = func() string {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if err := cmd.Wait(); err != nil {
			t.Errorf("%v:\n%s", err, &logs)
		}
		return logs.String()
	}
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		message += lines.Text() + "\n"
		if lines.Text() == "Signalbox is ready." {
			return message, stop
		}
	}
	t.Fatalf("the gateway did not start:\n%s", stop())
	return "", nil
}

// environment is a stand-in for the process's variables.
type environment map[string]string

func (e environment) resolver() *settings.Resolver {
	var environ []string
	for name, word := range e {
		environ = append(environ, name+"="+word)
	}
	return settings.NewResolver(environ)
}

// parsed returns a command as its arguments and variables set it.
func parsed[C command](t *testing.T, env environment, args ...string) C {
	t.Helper()
	c, err := parse(args, env.resolver(), io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	return c.(C)
}

func refusal(env environment, args ...string) string {
	if _, err := parse(args, env.resolver(), io.Discard); err != nil {
		return err.Error()
	}
	return "(accepted)"
}

func configFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "signalbox.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func TestEveryCommandHasHelp(t *testing.T) {
	_, overview, _ := outcome(t, signalbox(t))
	for _, command := range newParser(environment{}.resolver(), io.Discard).Model.Children {
		name := command.Name
		wantText(t, overview, "\n  "+name+" ")
		code, help, _ := outcome(t, signalbox(t, "help", name))
		if code != 0 || !strings.HasPrefix(help, "Usage: signalbox "+name) {
			t.Errorf("help %s: exit status %d:\n%s", name, code, help)
		}
	}
}

func TestTheVersionNamesTheBuild(t *testing.T) {
	_, stdout, _ := outcome(t, signalbox(t, "--version"))
	wantText(t, stdout, "signalbox ", " (go1.")
}
