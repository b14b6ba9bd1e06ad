// Package gatewaytest runs gateways for tests, and talks to them through real
// sockets with clients that share no code with the gateway.
package gatewaytest

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// Patience bounds every wait. It only ends tests that have failed.
const Patience = 30 * time.Second

// Option changes the configuration of a test's gateway.
type Option func(*gateway.Config)

// Target is something that serves the gateway's routes.
type Target struct {
	// Addr is the public listener's HOST:PORT.
	Addr string
	// Admins is the admin listener of each node.
	Admins []string

	t testing.TB
}

// Node is a gateway in the test's own process.
type Node struct {
	*Target
	*gateway.Gateway

	// Config is what the node was made from, so that it can be started again.
	Config gateway.Config

	logs *syncBuffer
	stop func()
}

// Start runs a gateway on free loopback ports until the test ends.
func Start(t testing.TB, options ...Option) *Node {
	t.Helper()
	n := New(t, options...)
	n.Serve()
	return n
}

// New is Start without Serve, for tests that mount handlers first.
func New(t testing.TB, options ...Option) *Node {
	t.Helper()
	n := &Node{Target: &Target{t: t}, logs: new(syncBuffer), Config: gateway.Config{
		Listen: []string{"127.0.0.1:0"}, Admin: "127.0.0.1:0", DataDir: t.TempDir(), Loops: 2,
	}}
	for _, option := range options {
		option(&n.Config)
	}
	n.Config.Logger = slog.New(slog.NewTextHandler(n.logs, &slog.HandlerOptions{Level: slog.LevelDebug}))
	var err error
	n.Gateway, err = gateway.New(n.Config)
	check(t, err)
	return n
}

// Serve runs the node and returns when it is ready.
func (n *Node) Serve() {
	t := n.t
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- n.Run(ctx) }()
	select {
	case <-n.Ready():
	case err := <-result:
		cancel()
		t.Fatalf("the gateway did not start: %v\n%s", err, n.Logs())
	}
	n.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-result; err != nil {
			t.Errorf("the gateway failed: %v", err)
		}
	})
	logOnFailure(t, "the gateway", n.logs)
	t.Cleanup(n.Stop)
	listeners := n.Listeners()
	n.Addr = listeners[0].Addr
	if last := listeners[len(listeners)-1]; last.Protocol == "admin" {
		n.Admins = []string{last.Addr}
	}
}

// Stop drains the node and waits for it to end.
func (n *Node) Stop() { n.stop() }

// Restart stops the node and starts another on the same data.
func (n *Node) Restart() *Node {
	n.t.Helper()
	n.Stop()
	return Start(n.t, func(c *gateway.Config) { *c = n.Config })
}

// Logs returns what the node has logged.
func (n *Node) Logs() string { return n.logs.String() }

type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// logOnFailure shows the end of a program's output if the test fails.
func logOnFailure(t testing.TB, program string, output *syncBuffer) {
	t.Cleanup(func() {
		if text := output.String(); t.Failed() && text != "" {
			t.Logf("the log of %s ends:\n%s", program, text[max(0, len(text)-4000):])
		}
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until holds returns true.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// Main is a TestMain that fails on a leaked goroutine.
func Main(m *testing.M) {
	goleak.VerifyTestMain(cleanRun{m}, goleak.IgnoreCurrent(),
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"),
		// It sleeps for some seconds after a client's last connection, and cannot be told to stop.
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.(*HostClient).connsCleaner"))
}

type cleanRun struct{ m *testing.M }

func (r cleanRun) Run() int {
	defer removeBinary()
	return r.m.Run()
}
