package main

import (
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestHealthFollowsAGatewayToItsEnd(t *testing.T) {
	t.Parallel()
	serve := serveOnLoopback(t, "--protocols", "signal", "--drain-delay", "1h")
	message, _ := started(t, serve)
	addrs := regexp.MustCompile(`Listening on (\S+)`).FindAllStringSubmatch(message, -1)
	public, admin := addrs[0][1], addrs[1][1]
	probe := func(args ...string) (int, string) {
		cmd := signalbox(t, append([]string{"health", "--timeout", "1m"}, args...)...)
		cmd.Env = append(cmd.Env, "SIGNALBOX_ADMIN="+admin, "SIGNALBOX_LISTEN=seed=127.0.0.1:1,"+public)
		code, stdout, stderr := outcome(t, cmd)
		return code, stdout + stderr
	}
	want := func(wantCode int, text string, args ...string) {
		t.Helper()
		if code, said := probe(args...); code != wantCode || !strings.Contains(said, text) {
			t.Errorf("%v: exit status %d: %s", args, code, said)
		}
	}
	want(0, "ok")
	want(0, "ok", "--admin", "off")

	_ = serve.Process.Signal(syscall.SIGTERM)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		if code, _ := probe(); code != 0 {
			break
		}
	}
	want(exitFailure, "the gateway is draining")
	want(0, "ok", "--live")

	_ = serve.Process.Kill()
	_ = serve.Wait()
	want(exitFailure, "no answer from "+admin, "--live")
}

func TestHealthAsksWhereServeListensByDefault(t *testing.T) {
	if got, want := parsed[*healthCmd](t, nil, "health").Admin, parsed[*serveCmd](t, nil, "serve").cfg.Admin; got != want {
		t.Errorf("health asks %s, and serve listens on %s", got, want)
	}
}
