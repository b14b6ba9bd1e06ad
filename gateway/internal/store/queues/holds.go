package queues

import (
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// holdTime covers one more attempt at a deletion.
	holdTime = store.AttemptTimeout
	// maxPendingHolds is how many requests for a hold may wait.
	maxPendingHolds = 256
)

// holds lets a busy queue be deleted, although its appends keep winning the compare-and-set against the tombstone. A
// deletion that has lost the race asks every node to refuse appends to that queue for a moment.
//
// This is for progress only. If a request is lost, the deletion loses again and repeats it.
type holds struct {
	store *store.Store

	mu      sync.Mutex
	byToken map[string]hold
}

type hold struct {
	seq     uint64 // of one of the queue's messages, which tells it from a later queue of the same name
	expires time.Time
}

func (h *holds) subject() string { return h.store.Prefix + ".turn." + Kind }

// request puts a hold on the queue that has the message seq.
func (h *holds) request(token string, seq uint64) {
	_ = h.store.NATS().Publish(h.subject(), fmt.Append(nil, token, " ", seq)) // if it is lost, the deletion asks again
}

func (h *holds) receive(msg *nats.Msg) {
	var token string
	now := time.Now()
	asked := hold{expires: now.Add(holdTime)}
	if _, err := fmt.Sscan(string(msg.Data), &token, &asked.seq); err != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.byToken, func(_ string, old hold) bool { return old.expires.Before(now) })
	h.byToken[token] = asked
}

// covers reports whether the queue with the given end is on hold.
func (h *holds) covers(token string, e end) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	held, ok := h.byToken[token]
	return ok && e.length > 0 && e.links[len(e.links)-1].seq <= held.seq && time.Now().Before(held.expires)
}
