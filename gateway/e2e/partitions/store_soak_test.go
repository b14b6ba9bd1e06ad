//go:build soak

package partitions

import (
	"testing"
	"time"
)

// The pause outlasts the duplicate window on which the first release relied.
func TestAWriteHeldInAServerPausedForLongIsNotStoredAgain(t *testing.T) {
	t.Parallel()
	checkPausedServer(t, 45*time.Second)
}
