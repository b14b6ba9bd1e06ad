package docs

import (
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

const forged = `{"type":"publish","topic":"orders.42","data":{"status":"forged"}}`

var forgedForm = "subscriber_id=a&message=" + url.QueryEscape(forged)

// onLoopback outranks a recipe's addresses, so that a test opens no port to other machines.
var onLoopback = []string{"--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

var refusals = []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound}

// expectRefused reads only the head of the response, since a stream that is let in never ends.
func expectRefused(t *testing.T, addr, method, path, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+addr+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Close = true
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	if !slices.Contains(refusals, response.StatusCode) {
		t.Errorf("%s %s got %s", method, path, response.Status)
	}
}

// expectStrangersRefused tries to read, publish and store without a token.
func expectStrangersRefused(t *testing.T, addr string) {
	t.Helper()
	expectRefused(t, addr, http.MethodGet, "/events?topic=orders.42", "")
	expectRefused(t, addr, http.MethodPost, "/signal", forgedForm)
	expectRefused(t, addr, http.MethodPost, "/api/publish", forged)
	expectRefused(t, addr, http.MethodPut, "/icepeak/a", "1")
	expectRefused(t, addr, http.MethodDelete, "/icepeak", "")
	for _, path := range []string{"/signal", "/peers", "/seed"} {
		socket := gt.DialRaw(t, addr)
		socket.Send(gt.Handshake(path))
		if r := socket.Response(); !slices.Contains(refusals, r.Status) {
			t.Errorf("a socket to %s got %d", path, r.Status)
		}
	}
}

// followRecipe runs the block of install.md that has text, with home standing in for the machine. The programs that
// manage services only print their arguments.
func followRecipe(t *testing.T, home, text string) (output string) {
	t.Helper()
	blocks := manual.Read(t, "docs/operations/install.md").Blocks
	block := blocks[slices.IndexFunc(blocks, func(b manual.Block) bool { return strings.Contains(b.Text, text) })]
	script := `sudo() { "$@"; }; mkdir -p etc/systemd/system; ln -s "$0/docs" docs` + "\n"
	for _, program := range []string{"systemctl", "journalctl", "docker", "kubectl", "git"} {
		script += program + `() { echo "$@"; }` + "\n"
	}
	cmd := exec.Command("bash", "-e", "-c", script+strings.ReplaceAll(block.Text, " /etc/", " etc/"), manual.Root())
	cmd.Dir, cmd.Env = home, append(os.Environ(), "HOME="+home)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return string(out)
}

// values returns what follows start on each line of text that begins with it.
func values(text, start string) (found []string) {
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, start); ok {
			found = append(found, strings.TrimSpace(value))
		}
	}
	return found
}

// expectTokenAdmitted stores a value, with a token that signalbox token makes from env and flags.
func expectTokenAdmitted(t *testing.T, g *gt.Process, env []string, flags ...string) {
	t.Helper()
	mint := exec.Command(gt.Binary(t), append([]string{"token", "--path", "a:w", "--expires", "1h"}, flags...)...)
	mint.Env = env
	token, err := mint.Output()
	if err != nil {
		t.Fatal(err)
	}
	if r := g.Do(http.MethodPut, "/icepeak/a", "1", "Authorization", "Bearer "+strings.TrimSpace(string(token))); r.Status != http.StatusAccepted {
		t.Errorf("with a token: %+v", r)
	}
}

// installUnit follows the recipe for systemd. It returns the unit, the settings' path, and the unit's command.
func installUnit(t *testing.T) (unit, settings string, serve *exec.Cmd) {
	home := t.TempDir()
	followRecipe(t, home, "systemctl enable")
	unit, settings = read(t, home+"/etc/systemd/system/signalbox.service"), home+"/etc/signalbox/signalbox.toml"
	command := strings.NewReplacer("%d", filepath.Dir(settings), "%S", home).Replace(values(unit, "ExecStart=")[0])
	serve = exec.Command(gt.Binary(t), append(strings.Fields(command)[1:], onLoopback...)...)
	serve.Dir, serve.Env = home, []string{}
	return unit, settings, serve
}

func TestTheSystemdRecipeAdmitsOnlyTokens(t *testing.T) {
	t.Parallel()
	_, settings, serve := installUnit(t)
	g := gt.SpawnCommand(t, serve)
	expectStrangersRefused(t, g.Addr)
	expectTokenAdmitted(t, g, nil, "--config", settings)
}

func TestTheUnitRestartsAfterACrashAndNotAfterABadSetting(t *testing.T) {
	t.Parallel()
	unit, settings, serve := installUnit(t)
	if !slices.Equal(values(unit, "Restart="), []string{"on-failure"}) || !slices.Equal(values(unit, "RestartPreventExitStatus="), []string{"2"}) {
		t.Fatal("the unit has another rule for restarts than this test knows")
	}
	g := gt.SpawnCommand(t, serve)
	// The runtime takes a SIGSEGV that it did not cause for a fatal error.
	if err := serve.Process.Signal(syscall.SIGSEGV); err != nil {
		t.Fatal(err)
	}
	gt.Eventually(t, "the gateway has crashed", func() bool { return serve.Process.Signal(syscall.Signal(0)) != nil })
	g.Kill() // waits for the status
	if status := serve.ProcessState.Sys().(syscall.WaitStatus); !status.Signaled() || status.CoreDump() || !strings.Contains(g.Logs(), "goroutine ") {
		t.Errorf("the crash ended with %v", serve.ProcessState)
	}

	write(t, settings, "loops = 'many'\n")
	again := exec.Command(serve.Path, serve.Args[1:]...)
	if out, _ := again.CombinedOutput(); again.ProcessState.ExitCode() != 2 {
		t.Errorf("a bad setting ended with %v: %s", again.ProcessState, out)
	}
}

func TestTheContainerAdmitsOnlyTokensAndDoesNotStartWithoutAKey(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	run := values(followRecipe(t, home, "docker run"), "run ")[0]
	container := func(env ...string) *exec.Cmd {
		serve := exec.CommandContext(t.Context(), gt.Binary(t), append([]string{"serve"}, onLoopback...)...)
		serve.Dir, serve.Env = t.TempDir(), append(values(read(t, deploy+"Dockerfile"), "ENV "), env...)
		return serve
	}
	var env []string
	for _, file := range regexp.MustCompile(`--env-file (\S+)`).FindAllStringSubmatch(run, -1) {
		env = append(env, strings.Fields(read(t, file[1]))...)
	}
	g := gt.SpawnCommand(t, container(env...))
	expectStrangersRefused(t, g.Addr)
	expectTokenAdmitted(t, g, env)

	bare := container()
	bare.Args = append(bare.Args, "--check")
	if out, err := bare.CombinedOutput(); err == nil || !strings.Contains(string(out), "--jwt-secret") {
		t.Errorf("without a key: %v: %.300s", err, out)
	}
	open := gt.SpawnCommand(t, container("SIGNALBOX_ENABLE_JWT_AUTH=false"))
	if r := open.Do(http.MethodPut, "/icepeak/a", "1"); r.Status != http.StatusAccepted {
		t.Errorf("with tokens turned off: %+v", r)
	}
}

func TestNoCommandInTheManualOpensAGatewayWithoutAKey(t *testing.T) {
	t.Parallel()
	var (
		serve   = regexp.MustCompile(`signalbox serve .*`)
		opens   = regexp.MustCompile(`--(listen|admin)[ =](\w+=)?(:|0\.0\.0\.0|\[::\])|--trusted-proxy|--proxy-protocol`)
		admin   = regexp.MustCompile(`--admin[ =](:|0\.0\.0\.0|\[::\])`)
		hasKey  = regexp.MustCompile(`--(jwt-secret|jwt-public-key|jwt-jwks-url|auth-url)`)
		texts   = map[string]string{"nginx.conf": read(t, deploy+"nginx.conf"), "Caddyfile": read(t, deploy+"Caddyfile")}
		checked = 0
	)
	for path, page := range pages(t) {
		for _, b := range page.Blocks {
			texts[path] += strings.ReplaceAll(b.Text, "\\\n", " ")
		}
	}
	for path, text := range texts {
		for _, command := range serve.FindAllString(text, -1) {
			if !opens.MatchString(command) {
				continue
			}
			checked++
			if !hasKey.MatchString(command) || admin.MatchString(command) {
				t.Errorf("%s: %s", path, command)
			}
		}
	}
	if checked < 4 {
		t.Errorf("found only %d commands", checked)
	}
}
