package relay_test

import (
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

func TestABlackHoleDeliversLateAndACutResets(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	r := relay.New(t, listener.Addr().String())
	connect := func() (client, server net.Conn) {
		client, err = net.Dial("tcp", r.Addr)
		if err == nil {
			server, err = listener.Accept()
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = client.Close(), server.Close() })
		return client, server
	}

	client, server := connect()
	r.BlackHole()
	_, _ = client.Write([]byte("late"))
	_ = client.Close()
	_ = server.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
	if got, err := io.ReadAll(server); len(got) > 0 || !os.IsTimeout(err) {
		t.Fatalf("the black hole let through %q, %v", got, err)
	}
	r.Heal()
	_ = server.SetReadDeadline(time.Time{})
	if got, err := io.ReadAll(server); string(got) != "late" || err != nil {
		t.Fatalf("after healing got %q, %v", got, err)
	}

	client, _ = connect()
	r.Cut()
	if _, err := io.ReadAll(client); err == nil {
		t.Fatal("the connection ended without a reset")
	}
}
