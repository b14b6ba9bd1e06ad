// Package users finds and removes a user's connections on every node. It serves
// /api/disconnect, /api/users and /api/revocations, and reports users who come
// and go to the webhook.
package users

import (
	"context"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/revocations"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Options is what a Service works with.
type Options struct {
	Server *loop.Server
	// Node names this run of the gateway.
	Node string

	// Each of these is nil when its feature is off.
	Verifier *auth.Verifier
	Cluster  *cluster.Cluster
	Webhook  *webhook.Sender

	// Revocations returns the stored list, or nil if there is none. With create, it opens a store if need be.
	Revocations func(ctx context.Context, create bool) (*revocations.List, error)
	// Mailboxes returns the polling subscribers, or nil without polling. It waits for the node's start.
	Mailboxes func(ctx context.Context) *polling.Registry
}

// Service runs the commands about users on one node. It is safe for concurrent use.
type Service struct {
	Options

	ctx    context.Context // ends with Close
	cancel context.CancelFunc

	mu      sync.Mutex // guards revoked, and orders the start of a goroutine before Close's wait
	revoked []revokedUser
	remote  errgroup.Group // the commands of other nodes
	evictor sync.WaitGroup
}

// New returns the service. The server and the cluster must not have started.
func New(o Options) *Service {
	s := &Service{Options: o}
	s.remote.SetLimit(maxRemoteCommands)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	o.Server.Users = s
	if o.Cluster != nil {
		o.Cluster.Handle(cluster.ServiceUsers, s.serveRemote)
	}
	return s
}

// Close ends the service's goroutines.
func (s *Service) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	_ = s.remote.Wait() // none returns an error
	s.evictor.Wait()
}

func (s *Service) contain(fn func()) {
	s.Server.Metrics.Contain(s.Server.Log, "a command about a user", fn)
}

// Revoked implements loop.UserObserver.
func (s *Service) Revoked(grant *auth.Grant) bool { return s.Verifier.Revoked(grant) }

// Connected implements loop.UserObserver.
func (s *Service) Connected(u loop.User) { s.report(webhook.Connected, u) }

// Disconnected implements loop.UserObserver.
func (s *Service) Disconnected(u loop.User) { s.report(webhook.Disconnected, u) }

func (s *Service) report(what webhook.Type, u loop.User) {
	if s.Webhook != nil && !readsMailbox(u) {
		s.Webhook.Send(webhook.Event{
			Type: what, User: u.Grant.Subject(), Connection: s.connectionID(u), Protocol: u.Protocol(), Addr: u.Conn.Addr(),
		})
	}
}

// Polling reports a polling subscriber that has been created or forgotten.
func (s *Service) Polling(subject, subscriberID string, connected bool) {
	event := webhook.Event{Type: webhook.Disconnected, User: subject, Connection: subscriberName(subscriberID), Protocol: pollingProtocol}
	if connected {
		event.Type = webhook.Connected
	}
	if s.Webhook != nil {
		s.Webhook.Send(event)
	}
}

// Presence reports a member of a presence topic. It is for a service with a webhook.
func (s *Service) Presence(topic string, who hub.Identity, joined bool) {
	event := webhook.Event{Type: webhook.Left, User: who.User, Client: who.ID, Topic: &topic, Info: []byte(who.Info)}
	if joined {
		event.Type = webhook.Joined
	}
	s.Webhook.Send(event)
}

const pollingProtocol = "polling"

// readsMailbox reports whether u is one of a polling subscriber's requests. Those
// come and go, so the subscriber is what counts as the user's connection.
func readsMailbox(u loop.User) bool { return u.Protocol() == pollingProtocol || u.Protocol() == "sse" }

func (s *Service) connectionID(u loop.User) string {
	return s.Node + "-" + strconv.FormatUint(u.Number(), 10)
}

// subscriberName is a polling subscriber's connection id, which stays the same on any node.
func subscriberName(id string) string { return pollingProtocol + "-" + id }
