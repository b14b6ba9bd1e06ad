package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

// A server is one contender.
type server struct {
	name, title string
	command     []string
	protocol    string // empty for signalling
	npmPackage  string // empty for Signalbox
}

func (s server) isPeer() bool { return s.npmPackage != "" }

func (o *options) servers() []server {
	peer := func(runtime, script string) []string { return []string{runtime, filepath.Join(o.Dir, "peers", script)} }
	all := []server{
		{name: "signalbox", title: "Signalbox", command: rig.Gateway(o.Signalbox)},
		{name: "signalbox-write", title: "Signalbox, --flush write", command: rig.Gateway(o.Signalbox, "--flush", "write")},
		{name: "signalbox-packet", title: "Signalbox, packets", command: rig.Gateway(o.Signalbox), protocol: "packet"},
		{name: "baseline", title: "Signalbox, baseline", command: rig.Gateway(o.Baseline)},
		{name: "bun", title: "Bun", npmPackage: "bun", command: peer(filepath.Join(o.Dir, "node_modules", ".bin", "bun"), "bun.js")},
		{name: "uws", title: "uWebSockets.js", npmPackage: "@trufflesuite/uws-js-unofficial", command: peer("node", "uws.js")},
		{name: "y-webrtc", title: "y-webrtc", npmPackage: "y-webrtc", command: peer("node", "y-webrtc.js")},
	}
	return slices.DeleteFunc(all, func(s server) bool {
		if s.name == "baseline" {
			return o.Baseline == ""
		}
		return !slices.Contains(o.Servers, s.name)
	})
}

// A workload is one figure of one trial. Less is better.
type workload struct {
	name, measure string
	trial         string
	figure        func(*result.Result) float64
	format        func(float64) string
	// The least that the best peer's figure divided by ours should be, by default and without io_uring. 0 is none.
	target, writeTarget float64
}

// Opening the idle connections is the connect storm, so one trial gives both figures.
var workloads = []workload{
	{"burst", "server CPU per delivery", "burst", rig.CPU, nanoseconds, 2.5, 1.4},
	{"single", "server CPU per delivery", "single", rig.CPU, nanoseconds, 1.4, 0.9},
	{"rooms", "server CPU per delivery", "rooms", rig.CPU, nanoseconds, 1.3, 0.9},
	{"idle", "memory per connection", "idle", rig.Memory, func(b float64) string { return result.Round(b) + " B" }, 1.3, 0},
	{"latency", "p99 at a fixed rate", "latency", func(r *result.Result) float64 { return float64(r.Figures.P99) }, result.Micros, 1, 0},
	{"connect", "server CPU per connection", "idle", rig.CPU, nanoseconds, 1, 0.9},
}

// connections is each trial's size.
var connections = map[string]int{"burst": 1000, "single": 1000, "rooms": 4000, "latency": 4000, "idle": 15_000}

func nanoseconds(ns float64) string { return result.Round(ns) + " ns" }

// install fetches the peers, unless what is installed is newer than the lock file.
func install(ctx context.Context, dir string) error {
	lock, err := os.Stat(filepath.Join(dir, "package-lock.json"))
	if err != nil {
		return fmt.Errorf("run this from the repository's root, or give --dir: %w", err)
	}
	if done, err := os.Stat(filepath.Join(dir, "node_modules", ".package-lock.json")); err == nil && !done.ModTime().Before(lock.ModTime()) {
		return nil
	}
	npm := exec.CommandContext(ctx, "npm", "ci", "--no-audit", "--no-fund")
	npm.Dir, npm.Stdout, npm.Stderr = dir, os.Stderr, os.Stderr
	if err := npm.Run(); err != nil {
		return fmt.Errorf("install the peers with npm ci (they need Node.js 20): %w", err)
	}
	return nil
}

// describeMethod names the hardware, the versions and the settings.
func (c *comparison) describeMethod(ctx context.Context) string {
	say := func(command ...string) string {
		out, _ := exec.CommandContext(ctx, command[0], command[1:]...).Output()
		return strings.TrimSpace(string(out))
	}
	processor := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); match != nil {
		processor = string(match[1])
	}
	pinning := "nothing pinned"
	if c.Pin {
		pinning = "server and generator pinned to one core each"
	}
	text := fmt.Sprintf("Medians of %d interleaved runs of %s over loopback, %s; memory after %s of silence. %s, %d cores, %s",
		c.Rounds, c.Duration, pinning, c.Settle, processor, runtime.NumCPU(), say("uname", "-sr"))
	if control, err := os.ReadFile("/proc/sys/net/ipv4/tcp_congestion_control"); err == nil {
		text += " with TCP " + strings.TrimSpace(string(control))
	}
	if c.Scale != 1 {
		text += fmt.Sprintf("; connections scaled by %g", c.Scale)
	}
	var manifest struct{ Dependencies map[string]string }
	data, _ := os.ReadFile(filepath.Join(c.Dir, "package.json"))
	if json.Unmarshal(data, &manifest) != nil || !slices.ContainsFunc(c.servers, server.isPeer) {
		return text + "."
	}
	text += "; Node.js " + say("node", "--version")
	for _, s := range c.servers {
		if s.isPeer() {
			text += ", " + s.title + " " + manifest.Dependencies[s.npmPackage]
		}
	}
	return text + "."
}
