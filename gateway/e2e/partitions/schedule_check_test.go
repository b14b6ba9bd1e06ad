//go:build soak

package partitions

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// topicHistory checks, as they arrive, what subscribers get of numbered messages.
type topicHistory struct {
	t           *testing.T
	stopSenders context.CancelFunc
	sending     sync.WaitGroup

	mu            sync.Mutex // also guards the senders and subscriptions
	senders       []*numberedSender
	subscriptions map[*checkedSubscription]bool // those that are open
	delivered     map[string]int                // by kind of subscriber
	notices       int
	failures      int
}

// numberedSender is one connection or run of requests to one node. Its messages count from 0.
type numberedSender struct {
	id, node int
	kind     string
	started  []int64 // when each message was begun, by logicalClock
	accepted int     // how many the node has confirmed
	killed   bool    // with its node, which may not have passed on its last messages
}

// followsItsMailbox reports whether the sender publishes from whichever node has its
// mailbox. Order holds per node, so only repeats are faults.
func (s *numberedSender) followsItsMailbox() bool { return s.kind == "polling" }

// numbered is a message's data.
type numbered struct{ Sender, N int }

func (h *topicHistory) newSender(kind string, node int) *numberedSender {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := &numberedSender{id: len(h.senders), node: node, kind: kind}
	h.senders = append(h.senders, s)
	return s
}

// next returns the data of the sender's next message. Those before have been accepted.
func (h *topicHistory) next(s *numberedSender) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	s.accepted, s.started = len(s.started), append(s.started, logicalClock.Add(1))
	return fmt.Sprintf(`{"sender":%d,"n":%d}`, s.id, s.accepted)
}

func (h *topicHistory) noteKill(node int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.senders {
		s.killed = s.killed || s.node == node
	}
}

// checkedSubscription is one subscription, from its confirmation on.
type checkedSubscription struct {
	history     *topicHistory
	kind        string
	confirmedAt int64
	notices     int // of a loss
	warnings    int // of repeats
	latest      map[int]position
	seen        map[numbered]int // how many warnings there had been
}

// position is a subscription's last message from one sender.
type position struct{ n, notices int }

func (h *topicHistory) subscribed(kind string) *checkedSubscription {
	h.mu.Lock()
	defer h.mu.Unlock()
	sub := &checkedSubscription{history: h, kind: kind, confirmedAt: logicalClock.Add(1), latest: map[int]position{}, seen: map[numbered]int{}}
	h.subscriptions[sub] = true
	return sub
}

func (sub *checkedSubscription) end() {
	sub.history.mu.Lock()
	defer sub.history.mu.Unlock()
	delete(sub.history.subscriptions, sub)
}

// told notes a notice of a loss or of repeats.
func (sub *checkedSubscription) told(ofRepeats bool) {
	sub.history.mu.Lock()
	defer sub.history.mu.Unlock()
	sub.history.notices++
	if ofRepeats {
		sub.warnings++
	} else {
		sub.notices++
	}
}

// lacks reports whether message n of a sender is owed to the subscriber, who has
// neither got it nor been told of a loss. history.mu is held.
func (sub *checkedSubscription) lacks(s *numberedSender, n int) bool {
	latest, known := sub.latest[s.id]
	return n >= 0 && (!known || latest.n < n) && s.started[n] > sub.confirmedAt && latest.notices == sub.notices && !s.followsItsMailbox()
}

func (sub *checkedSubscription) got(m numbered) {
	h := sub.history
	h.mu.Lock()
	defer h.mu.Unlock()
	h.delivered[sub.kind]++
	s := h.senders[m.Sender]
	latest, known := sub.latest[s.id]
	fail := func(what string) {
		h.failures++
		if h.failures > 20 {
			return
		}
		h.t.Errorf("%s %s got message %d of sender %d (%s on node %d) %s; its last was %d",
			time.Now().Format("15:04:05.000"), sub.kind, m.N, s.id, s.kind, s.node, what, latest.n)
	}
	warnings, repeat := sub.seen[m]
	sub.seen[m] = sub.warnings
	switch {
	case repeat && warnings == sub.warnings:
		fail("again")
	case repeat:
		return
	case known && m.N < latest.n && !s.followsItsMailbox():
		fail("out of order")
	case sub.lacks(s, m.N-1):
		fail("after a gap")
	}
	sub.latest[s.id] = position{max(m.N, latest.n), sub.notices}
}

// finish stops the senders, and waits for their last messages.
func (h *topicHistory) finish() {
	h.stopSenders()
	h.sending.Wait()
	missing := func() string {
		h.mu.Lock()
		defer h.mu.Unlock()
		for sub := range h.subscriptions {
			for _, s := range h.senders {
				if !s.killed && sub.lacks(s, s.accepted-1) {
					return fmt.Sprintf("%s never got message %d of sender %d (%s on node %d)", sub.kind, s.accepted-1, s.id, s.kind, s.node)
				}
			}
		}
		return ""
	}
	for deadline := time.Now().Add(gt.Patience); missing() != "" && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
	if what := missing(); what != "" {
		h.t.Error(what)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	h.t.Logf("%d senders, %d notices to polling subscribers, deliveries: %v", len(h.senders), h.notices, h.delivered)
	for kind, count := range h.delivered {
		if count == 0 {
			h.t.Errorf("no %s subscriber got a message", kind)
		}
	}
}
