package natstest

import (
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/repo"
)

// Version is a release of nats-server.
type Version struct {
	Name  string
	build func() ([]byte, error)
}

// The versions that tests can run. The first use of each compiles it.
var (
	Current     = fromModule("current", ".")
	Oldest      = fromModule("oldest", "gateway/internal/testkit/oldnats/oldest")
	Unsupported = fromModule("unsupported", "gateway/internal/testkit/oldnats/unsupported")
	// Supported has a release of each series that the manual claims. NATS has no 2.13.
	Supported = []*Version{Oldest, fromModule("2.14", "gateway/internal/testkit/oldnats/v2.14"), Current}
)

func fromModule(name, dir string) *Version {
	return &Version{name, sync.OnceValues(exec.Command("go", "-C", repo.Path(dir), "tool", "-n", "nats-server").Output)}
}

// Binary returns the path of the server's program.
func (v *Version) Binary(t testing.TB) string {
	t.Helper()
	path, err := v.build()
	if err != nil {
		t.Fatalf("build the %s nats-server: %v", v.Name, err)
	}
	return strings.TrimSpace(string(path))
}
