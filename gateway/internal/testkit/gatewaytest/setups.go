package gatewaytest

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// Each runs test against every way of deploying the gateway. The target may be
// several nodes, of which each new connection reaches the next.
func Each(t *testing.T, test func(*testing.T, *Target), options ...Option) {
	t.Helper()
	EachNode(t, test, options...)
	t.Run("cluster", func(t *testing.T) { test(t, StartCluster(t, options...).Target) })
}

// EachNode is Each for what does not go beyond one node.
func EachNode(t *testing.T, test func(*testing.T, *Target), options ...Option) {
	t.Helper()
	for _, loops := range []int{1, 4} {
		for _, flush := range []string{"write", "aio", "uring"} {
			t.Run(fmt.Sprintf("loops=%d,flush=%s", loops, flush), func(t *testing.T) {
				if flush != "write" && runtime.GOOS != "linux" {
					t.Skip("only Linux batches sends")
				}
				test(t, Start(t, append([]Option{func(c *gateway.Config) { c.Loops, c.Flush = loops, flush }}, options...)...).Target)
			})
		}
	}
}

// Missing ends a test that cannot run on this machine: in CI as a failure,
// elsewhere as a skip that says what to install.
func Missing(t testing.TB, what, remedy string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing: %s", what, remedy)
	}
	t.Skipf("%s is missing: %s", what, remedy)
}

// Tool returns the path of a program from the Debian package of the same name.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name, "apt-get install "+name)
	return ""
}
