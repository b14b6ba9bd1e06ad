package store

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	probeInterval = time.Second
	// After moveAfter without an answer, a connection moves if another server does answer.
	moveAfter = 4 * time.Second
	// unreadyAfter is longer than an election, during which no server answers.
	unreadyAfter = 11 * time.Second

	// NATS does not say when a refused subscription would be allowed, so the connection is made again after
	// resubscribeAfter. A refusal keeps the node unready for long enough to see the next one.
	resubscribeAfter = 5 * time.Second
	refusalLasts     = resubscribeAfter + 3*probeInterval
)

// health is what a keeper knows of its server. It has a lock of its own, which is never held while NATS is called.
type health struct {
	mu          sync.Mutex
	answeredAt  time.Time // when JetStream last answered
	refusal     error
	refusedAt   time.Time
	resubscribe bool
}

func (h *health) err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case time.Since(h.refusedAt) < refusalLasts:
		return fmt.Errorf("NATS refuses this node: %w", h.refusal)
	case time.Since(h.answeredAt) > unreadyAfter:
		return errNoMajority
	}
	return nil
}

func (h *health) noteRefusal(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.resubscribe { // or a stream of refusals would put the reconnect off for ever
		h.refusal, h.refusedAt = err, time.Now()
		h.resubscribe = !strings.Contains(err.Error(), "Publish to") // only the text tells it from a subscription
	}
}

// noteProbe returns for how long JetStream has not answered, and whether it is time to subscribe again.
func (h *health) noteProbe(answered bool) (silence time.Duration, resubscribe bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if answered {
		h.answeredAt = time.Now()
	}
	resubscribe = h.resubscribe && time.Since(h.refusedAt) > resubscribeAfter
	h.resubscribe = h.resubscribe && !resubscribe
	return time.Since(h.answeredAt), resubscribe
}

// watch keeps the connection on a server that is with the majority, and renews subscriptions that were refused.
func (k *Keeper) watch() {
	var warned bool
	for wait.Sleep(k.ctx, probeInterval) {
		conn, log := k.NATS(), k.store.Logger
		silence, resubscribe := k.health.noteProbe(k.answers(conn))
		warned = warned && silence > unreadyAfter
		switch {
		case !conn.IsConnected():
		case resubscribe:
			_ = conn.ForceReconnect() // fails only on a closed connection
		case silence > moveAfter && k.anotherAnswers(conn):
			log.Warn("moving to another NATS server, since this one is cut off", "connection", k.role.Name, "server", conn.ConnectedServerName())
			_ = conn.ForceReconnect() // likewise
		case silence > unreadyAfter && !warned:
			warned = true
			log.Error("this node is not ready", "connection", k.role.Name, "error", errNoMajority)
		}
	}
}

func (k *Keeper) answers(conn *nats.Conn) bool { return k.store.askLeader(k.ctx, conn) == nil }

// anotherAnswers tries one server at random. It is true if JetStream answers there, and still not through conn.
func (k *Keeper) anotherAnswers(conn *nats.Conn) bool {
	if len(conn.Servers()) < 2 {
		return false
	}
	other, err := k.store.connect("probe", nats.Timeout(probeTimeout), nats.NoReconnect())
	if err != nil {
		return false
	}
	defer other.Close()
	return other.ConnectedServerId() != conn.ConnectedServerId() && k.answers(other) && !k.answers(conn)
}

func (k *Keeper) noteError(_ *nats.Conn, _ *nats.Subscription, err error) {
	reason := reasonOf(err)
	k.store.Observer.Failed(k.role.Name, reason, err)
	// A refused subscription or publication fails no client's call, so the refusal makes the node unready instead.
	if reason == ReasonPermission || reason == ReasonLimit {
		k.health.noteRefusal(err)
	}
}

// reportRefusal reports why a connection failed, if NATS gave a reason.
func (k *Keeper) reportRefusal(err error) {
	if reason := reasonOf(err); reason != ReasonOther {
		k.store.Observer.Failed(k.role.Name, reason, err)
	}
}

// reportClosed reports a connection's last error if the server closed it with that, in which case it is the server's
// text after "nats: ", and wraps nothing. An ordinary Close can leave a last error too.
func (k *Keeper) reportClosed(last error) {
	if last != nil && reasonOf(last) == ReasonOther && strings.HasPrefix(last.Error(), "nats: ") && errors.Unwrap(last) == nil &&
		!isAny(last, nats.ErrStaleConnection, nats.ErrNoServers) {
		k.store.Observer.Failed(k.role.Name, ReasonClosed, last)
	}
}
