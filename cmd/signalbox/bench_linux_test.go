package main

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

func TestBenchGivesItsGatewayLoopsAndAsManyProcessors(t *testing.T) {
	t.Parallel()
	bench := signalbox(t, "bench", "idle", "-c", "4", "-d", "2m", "--loops", "5")
	bench.Env = append(bench.Env, "GOMAXPROCS=2")
	if err := bench.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() {
		_ = bench.Process.Signal(os.Interrupt)
		_ = bench.Wait()
	}()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		all, _ := procfs.AllProcs()
		for _, p := range all {
			if stat, _ := p.Stat(); stat.PPID != bench.Process.Pid {
				continue
			}
			args, _ := p.CmdLine()
			environment, _ := p.Environ()
			if !slices.Contains(args, "serve") || len(environment) == 0 { // it is still starting
				continue
			}
			if !slices.Contains(args, "--loops=5") || !slices.Contains(environment, "GOMAXPROCS=5") ||
				slices.Contains(environment, "GOMAXPROCS=2") {
				t.Errorf("the gateway runs as %q in %q", args, environment)
			}
			return
		}
	}
	t.Error("bench started no gateway")
}
