package document

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// turnTimeout is the longest that a node holds back for another that has asked for a turn.
const turnTimeout = 100 * time.Millisecond

// turns keeps the node that is nearest to the log's leader from winning every compare-and-set. A node that loses one
// tells the others how many it has lost in a row, and those that have lost fewer hold back until it has written.
//
// This is for fairness only. If a message is lost, nothing is stored differently.
type turns struct {
	store   *store.Store
	subject string
	node    string
	changed chan struct{}

	mu      sync.Mutex
	waiting map[string]turnRequest // by node
}

type turnRequest struct {
	conflicts int
	expires   time.Time
}

func newTurns(s *store.Store) *turns {
	return &turns{
		store: s, subject: s.Prefix + ".turn.document", node: rand.Text(),
		changed: make(chan struct{}, 1), waiting: map[string]turnRequest{},
	}
}

// request asks for a turn: it tells the other nodes how many races this node's entry has lost.
func (t *turns) request(conflicts int) {
	_ = t.store.NATS().Publish(t.subject, fmt.Append(nil, t.node, " ", conflicts)) // losing it only costs fairness
}

// finish withdraws the request of an entry that lost any race.
func (t *turns) finish(conflicts int) {
	if conflicts > 0 {
		t.request(0)
	}
}

func (t *turns) receive(msg *nats.Msg) {
	var node string
	now := time.Now()
	received := turnRequest{expires: now.Add(turnTimeout)}
	if _, err := fmt.Sscan(string(msg.Data), &node, &received.conflicts); err != nil || node == t.node {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.waiting, func(_ string, r turnRequest) bool { return r.expires.Before(now) })
	t.waiting[node] = received
	store.Wake(t.changed)
}

// wait returns when no other node has lost more races than the given number, or after turnTimeout.
func (t *turns) wait(ctx context.Context, conflicts int) {
	if !t.anyAhead(conflicts) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, turnTimeout)
	defer cancel()
	for t.anyAhead(conflicts) && ctx.Err() == nil {
		select {
		case <-t.changed:
		case <-ctx.Done():
		}
	}
}

func (t *turns) anyAhead(conflicts int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.waiting {
		if r.conflicts > conflicts && time.Now().Before(r.expires) {
			return true
		}
	}
	return false
}
