package rig

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/seccomp"
)

func TestAServersWorkersShareItsFilterAndEndWithIt(t *testing.T) {
	s, err := Command{
		Args: []string{"sh", "-c", "sleep 60 & echo worker $!; wait"}, Announcement: regexp.MustCompile(`worker (\d+)`),
		Refused: seccomp.IOUring, HasWorkers: true,
	}.Start(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop()
	// status returns a number from the status of a process, or -1 if the process has ended.
	status := func(pid, field string) (n int) {
		text, err := os.ReadFile("/proc/" + pid + "/status")
		if err != nil || strings.Contains(string(text), "(zombie)") {
			return -1
		}
		_, value, _ := strings.Cut(string(text), field+":")
		_, _ = fmt.Sscan(value, &n)
		return n
	}
	if own, workers := status(fmt.Sprint(os.Getppid()), "Seccomp_filters"), status(s.Address, "Seccomp_filters"); workers != own+1 {
		t.Errorf("the worker has %d seccomp filters, and the test was started with %d", workers, own)
	}
	s.Stop()
	for deadline := time.Now().Add(30 * time.Second); status(s.Address, "Pid") >= 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the worker has outlived the server")
		}
	}
}
