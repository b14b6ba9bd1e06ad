package agreement

import (
	"testing"
	"time"
)

// SetGrace changes how long a departed node's rules last, for the nodes that a test starts afterwards.
func SetGrace(t testing.TB, d time.Duration) {
	before := grace
	grace = d
	t.Cleanup(func() { grace = before })
}
