package hub

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Scope is how far a publication goes.
type Scope uint8

// The scopes. Only what goes everywhere is stored.
const (
	Everywhere Scope = iota
	ThisNode
	OnePeer
)

// PublishOptions says how to publish. The zero value reaches every subscriber.
type PublishOptions struct {
	Scope Scope
	// To is the peer's id, for OnePeer.
	To uint64
	// Grant, if not nil, is a token for this topic alone. It decides in place of the client's.
	Grant *auth.Grant
	// Key makes a retry harmless, in a topic with a history.
	Key Key
	// Expect is the kind of topic that the caller has prepared for. Another kind is refused with ErrRuleChanged.
	Expect Expectation
}

// Expectation is whether a publisher counts on a topic's publications being stored.
type Expectation uint8

// The expectations.
const (
	Either Expectation = iota
	Stored
	Plain
)

// ErrRuleChanged is for a topic that has gained or lost its history since the publisher looked.
var ErrRuleChanged = WithStatus(http.StatusServiceUnavailable, errors.New("the topic's rule has just changed"))

// Later returns what to call with an outcome that only the store or another node knows. The hub asks for that
// function only when it needs one, so that other publications allocate nothing.
type Later func() (done func(Receipt, error))

// Publish publishes p as from, and is the only way to do so. In order, it
//
//  1. checks the name and the grant, and names the sender,
//  2. stores p if its topic has a history, from which every node then delivers it,
//  3. or else sends p to the other nodes and hands it to the loops.
//
// It keeps nothing of p, and what one goroutine publishes arrives in order. While a loop with subscribers is too far
// behind, p is refused whole. If Publish has called later and returns nil, done is called once, on another goroutine.
// later may be nil for a caller that does not care.
func (h *Hub) Publish(from *Client, p *Publication, o PublishOptions, later Later) error {
	if err := h.MayPublish(from, o.Grant, p.Topic); err != nil {
		return err
	}
	p.sign(from, o.Scope)
	if later == nil {
		later = func() func(Receipt, error) { return func(Receipt, error) {} }
	}
	switch o.Scope {
	case OnePeer:
		return h.sendToPeer(from.runsOn(), p, o.To, later)
	case ThisNode:
		return h.fanOut(from.runsOn(), p, false)
	}
	return h.routeOrHold(from.runsOn(), p, o, later)
}

// route sends a publication for all nodes the way that its topic's rule says. from is the caller's loop, or nil.
func (h *Hub) route(from *loop.Loop, p *Publication, o PublishOptions, later Later) error {
	p.follow(h.RuleOf(p.Topic))
	stored := p.rule.Stored()
	switch {
	case o.Expect != Either && stored != (o.Expect == Stored):
		return ErrRuleChanged
	case stored:
		return h.History.Append(p, o.Key, later())
	}
	return h.fanOut(from, p, true)
}

func (p *Publication) sign(from *Client, scope Scope) {
	p.Scope, p.Sender, p.Account, p.rule = scope, Identity{}, from.Account(), nil
	if from != nil {
		p.Sender.ID = from.id
	}
	// Between nodes, a message to one peer has no place for more than the id.
	if grant := from.Grant(); grant != nil && scope != OnePeer {
		p.Sender.User, p.Sender.Info, p.signed = grant.Subject(), grant.Info(), true
	}
}

// ErrUnconfirmed is for a caller that has stopped waiting for the store.
var ErrUnconfirmed = WithStatus(http.StatusServiceUnavailable, errors.New("the store did not confirm the publication in time; it may still be delivered"))

// PublishAndWait is Publish for a goroutine that can block until ctx ends.
func (h *Hub) PublishAndWait(ctx context.Context, from *Client, p *Publication, o PublishOptions) (Receipt, error) {
	type outcome struct {
		receipt Receipt
		err     error
	}
	var stored chan outcome
	err := h.Publish(from, p, o, func() func(Receipt, error) {
		result := make(chan outcome, 1)
		stored = result
		return func(receipt Receipt, err error) { result <- outcome{receipt, err} }
	})
	if err != nil || stored == nil {
		return Receipt{}, err
	}
	select {
	case result := <-stored:
		return result.receipt, result.err
	case <-ctx.Done():
		return Receipt{}, ErrUnconfirmed
	}
}

// Congested reports whether any loop's task queue is full.
func (h *Hub) Congested() bool { return slices.ContainsFunc(h.server.Loops, (*loop.Loop).Full) }

// AwaitRoom blocks while the hub is congested, until ctx ends or the loops stop.
func (h *Hub) AwaitRoom(ctx context.Context) {
	for {
		full := slices.IndexFunc(h.server.Loops, (*loop.Loop).Full)
		if full < 0 {
			return
		}
		progress := make(chan struct{}, 1)
		h.server.Loops[full].SignalProgress(progress)
		select {
		case <-progress:
		case <-ctx.Done():
			return
		case <-h.server.Done():
			return
		}
	}
}

// fanOut delivers p on this node and, if asked to, on the others. from is the caller's loop, or nil.
func (h *Hub) fanOut(from *loop.Loop, p *Publication, otherNodes bool) error {
	local := h.localOf(from)
	counts := h.findAudiences(local, p)
	if err := h.roomFor(from, local.audiences, p.Account); err != nil {
		return err
	}
	if otherNodes && h.Cluster != nil {
		if err := h.Cluster.Publish(p); err != nil {
			return err
		}
	}
	h.deliver(from, local, p, counts)
	return nil
}

// findAudiences sets local.audiences and p's rule, and returns the topic's counts.
func (h *Hub) findAudiences(local *local, p *Publication) shard.Counts {
	topic := p.Topic
	if p.rule == nil {
		p.follow(h.RuleOf(topic))
	}
	audiences, counts := h.table.Audience(local.audiences[:0], topic)
	audiences = h.table.PatternAudience(audiences, topic)
	local.audiences = h.clientPatterns.appendAudiences(audiences, p)
	return counts
}

// roomFor is roomIn for each loop, other than from, that serves one of audiences.
func (h *Hub) roomFor(from *loop.Loop, audiences []audience, account *limit.Account) error {
	for _, a := range audiences {
		i := loopOf(a)
		if i == offLoop || h.server.Loops[i] == from {
			continue
		}
		if err := h.roomIn(h.server.Loops[i], account); err != nil {
			return err
		}
	}
	return nil
}

// roomIn refuses everyone while l's task queue is full. While it is half full, it refuses a user whose share of the
// queues is waiting. So a burst that spreads over many loops is let through.
func (h *Hub) roomIn(l *loop.Loop, account *limit.Account) error {
	switch {
	case l.Full():
		return h.limits.QueueBytes.Refuse()
	case account != nil && l.HalfFull():
		return account.Check(limit.Deliveries, 0, h.limits.QueueBytes.Max)
	}
	return nil
}

func (h *Hub) deliver(from *loop.Loop, local *local, p *Publication, counts shard.Counts) {
	if from != nil {
		local.published.Add(1)
	} else {
		h.publishedOff.Add(1)
	}
	if tap := h.Tap.Load(); tap != nil {
		(*tap)(p.Topic)
	}
	p.Counted, p.fanOut = h.counted(p.Topic, counts), counts.Total()
	h.dispatch(from, p, local.audiences)
}

func (h *Hub) counted(topic []byte, counts shard.Counts) int {
	n := int(counts[Counted])
	if h.Cluster != nil {
		n += h.Cluster.Clients(topic)
	}
	return n
}
