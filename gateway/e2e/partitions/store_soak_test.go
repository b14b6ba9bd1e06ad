//go:build soak

package partitions

import (
	"testing"
	"time"
)

// The pause outlasts every retry, and JetStream's duplicate window.
func TestAWriteHeldInAServerPausedForLongIsNotStoredAgain(t *testing.T) {
	t.Parallel()
	checkPausedServer(t, 45*time.Second)
}
