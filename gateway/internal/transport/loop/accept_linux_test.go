package loop_test

import (
	"net"
	"os"
	"strconv"
	"testing"

	"github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestOnlyThePublicSocketsWaitForAClientsFirstBytes(t *testing.T) {
	other, err := net.Listen("tcp", "127.0.0.1:0") // an embedding program's own
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	g := gt.Start(t, noStore)

	files, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	want, seen := map[string]bool{g.Addr: true, g.Admins[0]: false, other.Addr().String(): false}, map[string]bool{}
	for _, file := range files {
		fd, _ := strconv.Atoi(file.Name())
		name, _ := unix.Getsockname(fd)
		addr, _ := socket.SockaddrToTCPOrUnixAddr(name).(*net.TCPAddr)
		if waits, known := want[addr.String()]; known {
			seen[addr.String()] = true
			if seconds, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT); err != nil || (seconds > 0) != waits {
				t.Errorf("a socket on %s waits for %d s (%v)", addr, seconds, err)
			}
		}
	}
	if len(seen) != len(want) {
		t.Errorf("found sockets on %v only", seen)
	}

	g.Raw()
	g.AwaitMetric(`signalbox_connections{protocol="http"}`, 1) // a silent client still gets in
}
