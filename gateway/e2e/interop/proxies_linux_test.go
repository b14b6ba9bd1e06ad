//go:build soak

package interop

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// inOwnNetwork runs the test again in a network namespace that has only loopback, and is false in the outer run.
func inOwnNetwork(t *testing.T) bool {
	const variable = "TEST_OWN_NETWORK"
	if os.Getenv(variable) != "" {
		fd, socketErr := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
		defer unix.Close(fd)
		loopback, _ := unix.NewIfreq("lo") // the name is short enough
		loopback.SetUint16(unix.IFF_UP)
		if err := errors.Join(socketErr, unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, loopback)); err != nil {
			t.Fatal(err)
		}
		return true
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
	cmd.Env = append(os.Environ(), variable+"=1", "TEST_GATEWAY_BINARY="+gt.Binary(t))
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getuid(), HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getgid(), HostID: os.Getgid(), Size: 1}}
		cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN}
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return false
}

func applyProxySysctls(t *testing.T) {
	for line := range strings.Lines(shipped(t, "proxy-sysctl.conf")) {
		name, value, isSetting := strings.Cut(line, " = ")
		if !isSetting {
			continue
		}
		if err := os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

// vanish drops all that arrives for conn before TCP sees it, as if its machine had lost power.
func vanish(t *testing.T, conn net.Conn) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	var attachErr error
	err = raw.Control(func(fd uintptr) {
		attachErr = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
	})
	if err := errors.Join(err, attachErr); err != nil {
		t.Fatal(err)
	}
}

// behindEachProxy runs test for all the proxies at once, since each only waits.
func behindEachProxy(t *testing.T, test func(t *testing.T, proxy string, start func() (g *gt.Process, addr string))) {
	var tests sync.WaitGroup
	defer tests.Wait()
	for name, startProxy := range everyShippedProxy() {
		tests.Go(func() {
			t.Run(name, func(t *testing.T) {
				test(t, name, func() (*gt.Process, string) {
					g, addr := gt.Spawn(t, t.TempDir(), "--trusted-proxy", "127.0.0.1", "--proxy-protocol", "127.0.0.1"), natstest.FreeAddrs(t, 1)[0]
					startProxy(t, addr, g.Addr)
					return g, addr
				})
			})
		})
	}
}

func TestAVanishedClientsStreamEndsBehindTheShippedProxies(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, func(t *testing.T, proxy string, start func() (*gt.Process, string)) {
		if !inOwnNetwork(t) {
			return
		}
		if proxy != "haproxy" {
			applyProxySysctls(t)
		}
		g, addr := start()
		staying := gt.OpenStream(t, "http://"+addr+"/events?topic=t")
		conn, err := (&net.Dialer{KeepAlive: -1}).Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		leaving := gt.NewWire(t, conn)
		leaving.Send("GET /events?topic=t HTTP/1.1\r\nHost: " + addr + "\r\n\r\n")
		_, body := leaving.ExpectStatus(http.StatusOK)
		if _, err := io.ReadFull(body, make([]byte, 3)); err != nil {
			t.Fatal(err)
		}
		const streams = `signalbox_connections{protocol="events"}`
		g.AwaitMetric(streams, 2)
		vanish(t, conn)
		// The manual says a minute and a half. The kernel's default takes ten times that.
		for deadline := time.Now().Add(110 * time.Second); g.Metric(streams) == 2; time.Sleep(time.Second) {
			if time.Now().After(deadline) {
				t.Fatal("the client is still subscribed")
			}
		}
		g.Admin(http.MethodPost, "/api/publish", `{"topic":"t","data":1}`)
		staying.Expect(`{"topic":"t","data":1}`)
	})
}

func TestTheLongestPollPassesTheShippedProxies(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, func(t *testing.T, _ string, start func() (*gt.Process, string)) {
		_, addr := start()
		response, err := (&http.Client{Timeout: 6 * time.Minute}).Get("http://" + addr + "/signal?subscriber_id=a&wait=300")
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if _, err := io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK {
			t.Errorf("%s, %v", response.Status, err)
		}
	})
}
