package log

import (
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// maxPendingHints is how many hints may wait to be taken in.
const maxPendingHints = 256

// Hints lets a node that keeps losing a compare-and-set ask the others to hold back. A hint is a number under a key,
// which every node remembers for a moment.
//
// Hints are for progress only. If one is lost, nothing is stored differently.
type Hints struct {
	// Changed is signalled after each hint that arrives, for one goroutine.
	Changed chan struct{}

	store    *store.Store
	subject  string
	lifetime time.Duration

	mu    sync.Mutex
	byKey map[string]hint
}

type hint struct {
	number  uint64
	expires time.Time
}

// OpenHints listens for the hints about a kind of stream, this node's own included, until the store closes.
func OpenHints(s *store.Store, kind string, lifetime time.Duration) *Hints {
	h := &Hints{Changed: make(chan struct{}, 1), store: s, subject: s.Prefix + ".turn." + kind, lifetime: lifetime, byKey: map[string]hint{}}
	s.OnClose(s.Subscribe(h.subject, maxPendingHints, h.receive))
	return h
}

// Send tells all nodes a number. key is one word.
func (h *Hints) Send(key string, number uint64) {
	_ = h.store.NATS().Publish(h.subject, fmt.Append(nil, key, " ", number)) // a hint may be lost
}

func (h *Hints) receive(msg *nats.Msg) {
	var key string
	now := time.Now()
	received := hint{expires: now.Add(h.lifetime)}
	if _, err := fmt.Sscan(string(msg.Data), &key, &received.number); err != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.byKey, func(_ string, old hint) bool { return old.expires.Before(now) })
	h.byKey[key] = received
	wait.Wake(h.Changed)
}

// Get returns the number under key, unless there is none or it has expired.
func (h *Hints) Get(key string) (number uint64, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	found, ok := h.byKey[key]
	return found.number, ok && time.Now().Before(found.expires)
}

// Highest returns the highest number under any key but one, or 0.
func (h *Hints) Highest(except string) (number uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for key, found := range h.byKey {
		if key != except && time.Now().Before(found.expires) {
			number = max(number, found.number)
		}
	}
	return number
}
