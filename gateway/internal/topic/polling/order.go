package polling

import (
	"slices"
	"time"
)

// Gutenberg's client sends its subscribe and its announcement side by side, and
// announces only once. If the announcement won, a peer's offer could come before
// the subscription, and the two would never meet.

// subscribeGrace is how long a publication waits for a subscribe that it overtook.
const subscribeGrace = 2 * time.Second

// Order says how a client sends its messages.
type Order uint8

const (
	// InOrder is for a client that waits for each answer, or does not care.
	InOrder Order = iota
	// SideBySide is for a client whose messages may overtake each other.
	SideBySide
	// graceOver is SideBySide after subscribeGrace.
	graceOver
)

// early reports whether r is a listener's publication that should wait for its
// subscribe. After one wait has timed out, this subscriber's later publications
// are not delayed. op is held.
func (b *mailbox) early(r request) bool {
	if r.Order == InOrder || r.command.Verb != Publish || slices.Contains(b.topics, string(r.command.Topic)) {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.graceSpent = b.graceSpent || r.Order == graceOver
	return b.reader != readerKey{} && !b.graceSpent
}
