package store

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// onSmallDisk returns a directory on a file system of 48 MiB. To mount one without privileges, it runs the test again
// in namespaces of its own, and returns "" to the outer run.
func onSmallDisk(t *testing.T) string {
	const variable = "SIGNALBOX_TEST_SMALL_DISK"
	if dir := os.Getenv(variable); dir != "" {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=48m"); err != nil {
			t.Fatal(err)
		}
		return dir
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"="+t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil && os.Getenv("CI") == "" {
		t.Skipf("no user namespaces: %v", err)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return ""
}

func TestAFullDiskRefusesWritesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	disk := onSmallDisk(t)
	if disk == "" {
		return
	}
	opts := Options{DataDir: filepath.Join(disk, "data")}
	q := mustOpenQueues(t, opts)
	subscribers, err := q.store.OpenSubscribers(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	appendAll(t, q, []string{"q"})
	hog := filepath.Join(disk, "hog")
	if err := os.WriteFile(hog, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	if err := appendNow(q, "q", 1, "refused"); !errors.Is(err, ErrFull) || !strings.Contains(err.Error(), "disk") {
		t.Errorf("append: %v", err)
	}
	if _, err := subscribers.Put(t.Context(), Subscriber{ID: "s"}); !errors.Is(err, ErrFull) {
		t.Errorf("put: %v", err)
	}
	if bodies, err := readBodies(t, q, "q", 0); len(bodies) != 1 || err != nil {
		t.Errorf("read %v, %v", bodies, err)
	}
	if err := os.Remove(hog); err != nil {
		t.Fatal(err)
	}

	// Now the store fills the disk by itself, and keeps all that it took.
	length, body := uint64(1), strings.Repeat("x", 256<<10)
	for err = appendNow(q, "q", length, body); err == nil; err = appendNow(q, "q", length, body) {
		length++
	}
	if !errors.Is(err, ErrFull) || length < 10 {
		t.Fatalf("append %d: %v", length, err)
	}
	q.store.Close()
	if bodies, err := readBodies(t, mustOpenQueues(t, opts), "q", 0); uint64(len(bodies)) != length || err != nil {
		t.Errorf("read %d of %d messages, %v", len(bodies), length, err)
	}
}
