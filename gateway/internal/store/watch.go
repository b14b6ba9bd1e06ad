package store

import (
	"errors"
	"fmt"
	"strings"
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

// refusal is NATS's latest of a subscription or a publication.
type refusal struct {
	err error
	at  time.Time
}

// isolated says why NATS keeps this connection from serving, or is nil.
func (k *Keeper) isolated() error {
	if last := k.refusal.Load(); last != nil && time.Since(last.at) < refusalLasts {
		return fmt.Errorf("NATS refuses this node: %w", last.err)
	}
	if k.silence() > unreadyAfter {
		return errNoMajority
	}
	return nil
}

// silence is the time for which JetStream has not answered.
func (k *Keeper) silence() time.Duration { return time.Since(*k.answeredAt.Load()) }

// watch keeps the connection on a server that is with the majority, and renews subscriptions that were refused.
func (k *Keeper) watch() {
	var warned bool
	for wait.Sleep(k.ctx, probeInterval) {
		conn, log := k.NATS(), k.store.Logger
		if k.answers(conn) {
			k.answeredAt.Store(new(time.Now()))
			warned = false
		}
		switch {
		case k.resubscribe.Load() && time.Since(k.refusal.Load().at) > resubscribeAfter:
			k.resubscribe.Store(false)
			_ = conn.ForceReconnect() // fails only on a closed connection
		case !conn.IsConnected():
		case k.silence() > moveAfter && k.anotherAnswers(conn):
			log.Warn("moving to another NATS server, since this one is cut off", "connection", k.role.Name, "server", conn.ConnectedServerName())
			_ = conn.ForceReconnect() // likewise
		case k.silence() > unreadyAfter && !warned:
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
	// One that awaits its reconnect is kept, or a stream of refusals would put that off for ever.
	if (reason == ReasonPermission || reason == ReasonLimit) && !k.resubscribe.Load() {
		k.refusal.Store(&refusal{err, time.Now()})
		k.resubscribe.Store(!strings.Contains(err.Error(), "Publish to")) // only the text tells it from a subscription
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
