package main

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
)

func TestCheckPrintsEachSettingWithItsSourceAndNoSecret(t *testing.T) {
	const secret = "hunter2"
	file := configFile(t, "max-pending-bytes = '1MiB'\nloops = 1")
	cmd := signalbox(t, "serve", "--check", "--config", file, "--loops", "3", "--enable-jwt-auth", "--sentry-dsn", secret,
		"--nats-url", "nats://u:"+secret+"@127.0.0.1:1,nats://"+secret+"@127.0.0.1:2", "--redis-url", "redis://:a,"+secret+"@127.0.0.1:3?password="+secret,
		"--forward-allow", "wss://127.0.0.1:4/seed?access_token="+secret, "--forward-allow", "wss://127.0.0.1:5/seed")
	cmd.Env = append(cmd.Env, "JWT_SECRET="+secret, "SIGNALBOX_DRAIN_DELAY=90")
	code, stdout, stderr := outcome(t, cmd)
	if files, _ := os.ReadDir(cmd.Dir); code != 0 || len(files) > 0 || strings.Contains(stdout+stderr, secret) {
		t.Errorf("exit status %d, files %v:\n%s%s", code, files, stdout, stderr)
	}
	wantText(t, regexp.MustCompile(` +`).ReplaceAllString(stdout, " "),
		"--loops 3 command line\n",
		"--drain-delay 1m30s SIGNALBOX_DRAIN_DELAY\n",
		"--max-pending-bytes 1MiB "+file+":1: max-pending-bytes\n",
		"--listen 127.0.0.1:8080 default\n",
		"--tls-cert (not set) default\n",
		"--jwt-secret (hidden) JWT_SECRET\n",
		"--nats-url nats://(hidden)@127.0.0.1:1,nats://(hidden)@127.0.0.1:2 command line\n",
		"--forward-allow wss://127.0.0.1:4/seed?(hidden),wss://127.0.0.1:5/seed command line\n",
		"The settings are valid.\n")
}

func TestCheckShowsWhereASecretsFileIs(t *testing.T) {
	wantText(t, parsed[*serveCmd](t, nil, "serve", "--jwt-secret-file", "/run/keys").report, " /run/keys ")
}

// A flag is hidden by its mark. This test is for a new flag that lacks one.
func TestEveryFlagThatSoundsSecretIsMarked(t *testing.T) {
	sounds, checked := regexp.MustCompile(`(secret|password|token|dsn|url)s?$`), 0
	for _, f := range settings.ServeNode(newParser(environment{}.resolver(), io.Discard).Model).Flags {
		if !sounds.MatchString(f.Name) && f.PlaceHolder != "URL" {
			continue
		}
		checked++
		value := "secret-of-" + f.Name
		if strings.Contains(parsed[*serveCmd](t, nil, "serve", "--"+f.Name, "x://"+value+"@127.0.0.1?"+value).report, value) {
			t.Errorf("--%s has no hide tag", f.Name)
		}
	}
	if checked < 10 {
		t.Errorf("found only %d such flags", checked)
	}
}

func TestEveryBadSettingExitsWith2(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"serve --check --redis-url http://a":                 "--redis-url",
		"serve --check --nats-prefix a.b":                    "--nats-prefix",
		"serve --check --nats-url nats://a --nats-ca absent": "--nats-ca",
		"serve --check --nats-url a:4222,b:42222222":         "--nats-url",
		"backup --fsync never f":                             "--fsync",
		"token --unsigned --admin --expires soon":            "--expires",
		"serve --fsync never":                                "--fsync",
		"serve --check --protocols mqtt":                     "--protocols",
		"serve --enable-jwt-auth":                            "--jwt-secret",
		"serve --tls-cert absent --tls-key absent":           "--tls-cert",
		"serve --allow-origin example.com/a":                 "--allow-origin",
		"serve --protocols signal --listen seed=:1":          "--listen",
		"serve --check --listen 127.0.0.1:8081":              "--admin",
		"serve --check --listen :9,seed=:9":                  "--listen",
		"health --admin off --listen seed=:1":                "--listen",
	} {
		if code, _, stderr := outcome(t, signalbox(t, strings.Fields(args)...)); code != exitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit status %d: %s", args, code, stderr)
		}
	}
}

func TestAnUnknownVariableGetsAWarningWithTheNearestName(t *testing.T) {
	cmd := signalbox(t, "serve", "--check")
	cmd.Env = append(cmd.Env, "SIGNALBOX_SECRET=hunter2",
		"SIGNALBOX_BENCH_URL=ws://a", "SIGNALBOX_SERVICE_HOST=10.0.0.1", "SIGNALBOX_SERVICE_PORT=80", "SIGNALBOX_SERVICE_PORT_WEB=80",
		"SIGNALBOX_PORT=tcp://10.0.0.1:80", "SIGNALBOX_PORT_80_TCP=tcp://10.0.0.1:80", "SIGNALBOX_PORT_80_TCP_ADDR=10.0.0.1",
		"SIGNALBOX_METRICS_PORT=tcp://10.0.0.2:90", "SIGNALBOX_METRICS_SERVICE_HOST=10.0.0.2")
	code, _, stderr := outcome(t, cmd)
	wantText(t, stderr, "name=SIGNALBOX_SECRET nearest=")
	if code != 0 || strings.Count(stderr, "\n") != 1 || strings.Contains(stderr, "hunter2") {
		t.Errorf("exit status %d:\n%s", code, stderr)
	}
}
