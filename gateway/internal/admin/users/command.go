package users

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

const (
	// commandTimeout bounds a node's part of a command. Other nodes wait five seconds for it.
	commandTimeout    = 10 * time.Second
	maxRemoteCommands = 1024

	// A look-up lists this many connections of each node, and topics of each connection.
	maxListed = 100
)

type action string

const (
	actionFind        action = "find"
	actionDisconnect  action = "disconnect"
	actionUnsubscribe action = "unsubscribe"
	actionCatchUp     action = "catch-up"
)

// command is what every node does about one user.
type command struct {
	Action      action
	User, Topic string
	// Revision is a change of the revocations that the node must know of first, or 0.
	Revision uint64
}

// outcome is what a command found, on one node or on all.
type outcome struct {
	Count       int
	Connections []connection
	// Unreachable counts the nodes that failed or did not answer.
	Unreachable int
	// Revision is the last change with which a node made a revocation cover its connections' tokens, or 0.
	Revision uint64
	// Uncovered says that a node could not store such a change.
	Uncovered bool
}

type connection struct {
	ID       string    `json:"id"`
	Node     string    `json:"node"`
	Protocol string    `json:"protocol"`
	Address  string    `json:"address,omitempty"`
	Since    time.Time `json:"since,omitzero"`
	Topics   []string  `json:"topics"`
}

func firstTopics(topics []string) []string {
	return append([]string{}, slices.Sorted(slices.Values(topics))[:min(len(topics), maxListed)]...)
}

// runOnAllNodes runs a command on this node and, side by side, on all others.
func (s *Service) runOnAllNodes(c command) outcome {
	var answers []cluster.Answer
	var asking sync.WaitGroup
	if s.Cluster != nil {
		request, _ := sonic.Marshal(&c) // plain data
		asking.Go(func() { answers = s.Cluster.AskAll(s.ctx, cluster.ServiceUsers, request) })
	}
	total := s.runOnThisNode(c)
	asking.Wait()
	for _, answer := range answers {
		var part outcome
		if answer.Err != nil || strictJSON.Unmarshal(answer.Reply, &part) != nil {
			part = outcome{Unreachable: 1}
		}
		total.Count, total.Unreachable = total.Count+part.Count, total.Unreachable+part.Unreachable
		total.Revision, total.Uncovered = max(total.Revision, part.Revision), total.Uncovered || part.Uncovered
		total.Connections = append(total.Connections, part.Connections...)
	}
	if s.Cluster != nil && !s.Cluster.Connected() { // without NATS this node cannot tell how many others there are
		total.Unreachable = max(total.Unreachable, 1)
	}
	return total
}

// serveRemote sends an empty reply, which counts as unreachable, to a command that it cannot run.
func (s *Service) serveRemote(r cluster.Request) {
	var c command
	err := strictJSON.Unmarshal(r.Body, &c)
	run := func() error {
		s.contain(func() {
			reply, _ := sonic.Marshal(new(s.runOnThisNode(c))) // plain data
			r.Reply(reply)
		})
		return nil
	}
	s.mu.Lock()
	started := err == nil && s.ctx.Err() == nil && s.remote.TryGo(run)
	s.mu.Unlock()
	if !started {
		r.Reply(nil)
	}
}

// runOnThisNode runs a command on this node. It does not use the request's context, so a caller that hangs up cannot
// leave the command half done.
func (s *Service) runOnThisNode(c command) (o outcome) {
	ctx, cancel := context.WithTimeout(s.ctx, commandTimeout)
	defer cancel()
	behind := s.catchUp(ctx, c.Revision)
	var err error
	switch c.Action {
	case actionFind:
		o, err = s.find(ctx, c.User)
	case actionDisconnect:
		o, err = s.disconnect(ctx, c)
	case actionUnsubscribe:
		o.Count, err = s.unsubscribe(ctx, c.User, c.Topic)
	}
	if err := errors.Join(behind, err); err != nil {
		s.Server.Log.Warn("cannot finish a command about a user", "command", c.Action, "cause", err)
		o.Unreachable = 1
	}
	return o
}

func (s *Service) catchUp(ctx context.Context, revision uint64) error {
	if revision == 0 {
		return nil
	}
	list, err := s.Revocations(ctx, false)
	if list == nil {
		return err
	}
	return list.CatchUp(ctx, revision)
}

func (s *Service) find(ctx context.Context, user string) (outcome, error) {
	o := new(outcome) // not returned after an error, when a loop may still be writing to it
	add := func(c connection, topics []string) {
		o.Count++
		if o.Count <= maxListed {
			c.Node, c.Topics = s.Node, firstTopics(topics)
			o.Connections = append(o.Connections, c)
		}
	}
	err := s.Server.EachUser(ctx, user, func(u loop.User) {
		if readsMailbox(u) {
			return
		}
		c := connection{ID: s.connectionID(u), Protocol: u.Protocol(), Since: u.Since().UTC()}
		if addr := u.Conn.Addr(); addr.IsValid() {
			c.Address = addr.Unmap().String()
		}
		add(c, subscriptions(u))
	})
	if err != nil {
		return outcome{}, err
	}
	if mailboxes := s.Mailboxes(ctx); mailboxes != nil {
		for _, subscriber := range mailboxes.SubscribersOf(user) {
			add(connection{ID: subscriberName(subscriber.ID), Protocol: pollingProtocol}, subscriber.Topics)
		}
	}
	return *o, nil
}

func subscriptions(u loop.User) []string {
	if subscriber := u.Subscriber(); subscriber != nil {
		return subscriber.Subscriptions()
	}
	return nil
}

func (s *Service) unsubscribe(ctx context.Context, user, topic string) (int, error) {
	s.Verifier.Forget(user)
	ended := 0
	err := s.Server.EachUser(ctx, user, func(u loop.User) {
		patterns, ok := u.Subscriber().(loop.PatternSubscriber)
		matched := ok && patterns.Exclude(topic)
		if matched || slices.Contains(subscriptions(u), topic) {
			ended++
			u.Subscriber().EndSubscription(topic)
		}
	})
	if err != nil {
		return 0, err
	}
	if mailboxes := s.Mailboxes(ctx); mailboxes != nil {
		ended += mailboxes.EndSubscription(user, topic)
	}
	return ended, nil
}
