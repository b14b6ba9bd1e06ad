package release

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const flagsFile = "testdata/flags.txt"

func TestNoFlagOrVariableIsLost(t *testing.T) {
	// The help leaves out the variables. The reference has them, and another test keeps it equal to the code.
	reference, help := read(t, "../../../docs/operations/flags.md"), map[string]string{}
	for _, line := range lines(t, flagsFile) {
		words := strings.Fields(line)
		command, long := words[0], ""
		if help[command] == "" {
			help[command] = run(t, gt.Binary(t), command, "--help")
		}
		_, section, _ := strings.Cut(reference, "\n## signalbox "+command+"\n")
		section, _, _ = strings.Cut(section, "\n## ")

		var spellings []string
		for _, word := range words[1:] {
			if word[0] == '-' {
				spellings, long = append(spellings, word), word
			} else if !regexp.MustCompile("(?m)^\\| `(-., )?" + long + "[=`][^|]*`" + word + "`").MatchString(section) {
				t.Errorf("%s no longer sets %s of signalbox %s", word, long, command)
			}
		}
		if flag := strings.Join(spellings, ", "); !regexp.MustCompile(`(?m)^ {2,6}(-., )?` + flag + `[=\s]`).MatchString(help[command]) {
			t.Errorf("signalbox %s has lost %s", command, flag)
		}
	}
}

func TestNoConfigurationKeyIsLost(t *testing.T) {
	keys := read(t, "testdata/settings.toml")
	for _, line := range lines(t, flagsFile) {
		flag, ofServe := strings.CutPrefix(line, "serve --")
		key, _, _ := strings.Cut(flag, " ")
		if ofServe && !slices.Contains([]string{"help", "config", "check", "sqlite"}, key) && !strings.Contains(keys, "\n"+key+" = ") {
			t.Errorf("testdata/settings.toml lacks the release's key %s", key)
		}
	}

	// The token command checks every key and value in the file, and starts nothing.
	run(t, gt.Binary(t), "token", "--unsigned", "--subscribe", "t", "--config", "testdata/settings.toml")

	underscore := func(key string) string { return strings.ReplaceAll(key, "-", "_") }
	underscores := filepath.Join(t.TempDir(), "settings.toml")
	check(t, os.WriteFile(underscores, []byte(regexp.MustCompile(`(?m)^\S+`).ReplaceAllStringFunc(keys, underscore)), 0o600))
	run(t, gt.Binary(t), "token", "--unsigned", "--subscribe", "t", "--config", underscores)
}

func TestVariablesStillConfigureAGateway(t *testing.T) {
	file := filepath.Join(t.TempDir(), "signalbox.toml")
	check(t, os.WriteFile(file, []byte("enable-jwt-auth = true\n"), 0o600))
	serve := exec.Command(gt.Binary(t), "serve")
	serve.Env = []string{
		"SIGNALBOX_LISTEN=127.0.0.1:0", "SIGNALBOX_ADMIN=127.0.0.1:0", "SIGNALBOX_DATA_DIR=" + t.TempDir(),
		"SIGNALBOX_CONFIG=" + file, "SIGNALBOX_MAX_PATTERNS=7", "JWT_SECRET=" + secret,
	}
	g := gt.SpawnCommand(t, serve)
	g.AwaitMetric(`signalbox_limit{limit="patterns"}`, 7)

	token := strings.TrimSpace(run(t, gt.Binary(t), "token", "-s", secret, "-p", "a:w", "-e", "3600"))
	for query, want := range map[string]int{"": http.StatusUnauthorized, "?access_token=" + token: http.StatusAccepted} {
		if r := g.Do("PUT", "/icepeak/a"+query, "1"); r.Status != want {
			t.Errorf("got %+v, want status %d", r, want)
		}
	}
}
