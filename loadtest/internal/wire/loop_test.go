package wire

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"testing"
)

// collector keeps what a connection receives, and reports when it has ended.
type collector struct {
	received []byte
	ended    chan error
}

func (c *collector) OnData(p []byte) int {
	c.received = append(c.received, p...)
	return len(p)
}

func (c *collector) OnClose(err error) { c.ended <- err }

// echoServer returns each client's first size bytes in one write, and then closes the connection.
func echoServer(t *testing.T, size int) Route {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				data := make([]byte, size)
				if _, err := io.ReadFull(conn, data); err == nil {
					_, _ = conn.Write(data)
				}
			}()
		}
	}()
	return Route{Remote: listener.Addr().(*net.TCPAddr).AddrPort()}
}

// testEcho checks that each of many connections gets its own bytes back, and then the end of the stream.
func testEcho(t *testing.T, prepare func(*Loop)) {
	for name, test := range map[string]struct{ connections, size int }{
		"more connections than a batch": {2*batchSize + 1, 100},
		"exactly one read":              {8, readSize},
		"more than a socket takes":      {4, 5 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			route := echoServer(t, test.size)
			loop, err := Start(func() int64 { return 0 })
			if err != nil {
				t.Fatal(err)
			}
			defer loop.Stop()
			random := rand.NewChaCha8([32]byte{})
			sent := map[*collector][]byte{}
			loop.Call(func() {
				prepare(loop)
				for range test.connections {
					c := &collector{ended: make(chan error, 1)}
					conn, err := loop.Dial(route, c)
					if err != nil {
						t.Error(err)
						return
					}
					sent[c] = make([]byte, test.size)
					_, _ = random.Read(sent[c])
					conn.Write(sent[c])
				}
			})
			for c, want := range sent {
				if err := <-c.ended; !errors.Is(err, io.EOF) || !bytes.Equal(c.received, want) {
					t.Fatalf("got %d of %d bytes, equal: %t, then %v", len(c.received), len(want), bytes.Equal(c.received, want), err)
				}
			}
		})
	}
}

func TestBatchedConnectionsKeepTheirOwnBytes(t *testing.T) { testEcho(t, func(*Loop) {}) }

func TestConnectionsWorkWhereTheKernelRefusesBatches(t *testing.T) {
	testEcho(t, func(l *Loop) { l.batcher.close() })
}
