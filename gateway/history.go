package gateway

import (
	"context"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

var (
	// ErrNoHistory is for a topic that matches none of HistoryConfig.Topics.
	ErrNoHistory = errors.New("the topic has no history")
	// ErrEpoch is for reading after a position from an earlier epoch: the topic's offsets have started again since.
	ErrEpoch = errors.New("the topic's offsets have started again")
)

// Position is a place in a topic's history: just after the publication with
// this offset. Offset 0 is the topic's start.
type Position struct {
	// Epoch names the numbering that Offset belongs to. Empty stands for the present one.
	Epoch  string
	Offset uint64
}

// HistoryQuery selects publications of a topic. The zero query selects all that are kept.
type HistoryQuery struct {
	// After is where to go on from, in the query's direction. Nil is the beginning.
	After *Position
	// Limit is the most messages; 0 is no limit.
	Limit int
	// Reverse puts the newest first.
	Reverse bool
}

// HistoryPage is the answer to a HistoryQuery.
type HistoryPage struct {
	Messages []Message
	// Newest is the position of the topic's newest publication, kept or not.
	Newest Position
	// Complete says that the history has dropped nothing that the query asked for.
	Complete bool
	// More says that the limit left messages out.
	More bool
}

// History reads a topic's history. It has every publication that was
// acknowledged before the call, on any node.
func (p *pubsub) History(ctx context.Context, topic string, q HistoryQuery) (HistoryPage, error) {
	h, err := p.awaitHistory(ctx, topic)
	if err != nil {
		return HistoryPage{}, err
	}
	if q.Limit == 0 {
		q.Limit = -1
	}
	page := h.Read(topic, history.Query{Since: (*history.Position)(q.After), Limit: q.Limit, Reverse: q.Reverse})
	result := HistoryPage{Newest: Position(page.Head), Complete: page.Complete, More: page.More}
	if page.OtherEpoch {
		return result, ErrEpoch
	}
	for i := range page.Publications {
		result.Messages = append(result.Messages, messageOf(&page.Publications[i], false))
	}
	return result, nil
}

// Resume is Subscribe that first calls callback with the publications after
// from, so that it sees each once and in order. If any of them is no longer
// kept, recovered is false and callback gets only new publications.
//
// Resume waits for the store, within ctx. The subscription outlives ctx.
func (p *pubsub) Resume(ctx context.Context, topic string, from Position, callback func(Message)) (recovered bool, err error) {
	if callback == nil {
		return false, errors.New("resuming needs a callback")
	}
	h, err := p.awaitHistory(ctx, topic)
	if err != nil {
		return false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false, ErrClosed
	}
	r := &replay{owner: p, name: shard.Name{Text: topic}, callback: callback, done: make(chan struct{})}
	p.dropCallback(r.name)
	page, err := h.Resume(topic, (*history.Position)(&from), 0, func() error { return p.subscribeCallback(r.name, r.live) })
	if err != nil {
		return false, err
	}
	p.callbacks[r.name] = callbackSubscription{p.callbacks[r.name].Callback, r}
	go r.run(page.Publications)
	return page.Complete, nil
}

// replay gives a resumed subscription what it has missed, and holds live messages back until then.
type replay struct {
	owner    *pubsub
	name     shard.Name
	callback func(Message)
	done     chan struct{}
	caughtUp bool // set before done closes; false if the subscription ended first
}

func (r *replay) run(missed []hub.Publication) {
	defer close(r.done)
	server := r.owner.gateway.node.Server
	for ; r.current(); missed = missed[1:] {
		if len(missed) == 0 {
			r.caughtUp = true
			return
		}
		server.Metrics.Contain(server.Log, "a subscription's callback", func() { r.callback(messageOf(&missed[0], false)) })
	}
}

// current reports whether the subscription has neither ended nor been replaced.
func (r *replay) current() bool {
	r.owner.mu.Lock()
	defer r.owner.mu.Unlock()
	return r.owner.callbacks[r.name].replay == r
}

func (r *replay) live(m Message) {
	<-r.done
	if r.caughtUp {
		r.callback(m)
	}
}

// PublishAndWait publishes data to a topic with history, and returns once it is
// stored. After an error other than ErrBusy or a refused argument, it may still
// have been stored.
func (p *pubsub) PublishAndWait(ctx context.Context, topic string, data []byte) (Position, error) {
	h, err := p.gateway.historyOf(topic)
	if err != nil {
		return Position{}, err
	}
	var stored history.Receipt
	result := make(chan error, 1)
	err = p.publish(topic, data, func(from hub.Sender) error {
		return h.AppendOnce(new(hub.FromText([]byte(topic), data, from)), history.Key{}, func(receipt history.Receipt, err error) {
			stored = receipt
			result <- err
		})
	})
	if err != nil {
		return Position{}, err
	}
	select {
	case err := <-result:
		if err != nil {
			return Position{}, err
		}
		return Position(stored.Position), nil
	case <-ctx.Done():
		return Position{}, ctx.Err()
	}
}

// ClearHistory drops a topic's publications on all nodes. Its offsets go on.
func (g *Gateway) ClearHistory(ctx context.Context, topic string) error {
	h, err := g.historyOf(topic)
	if err != nil {
		return err
	}
	return h.Clear(ctx, topic)
}

func (p *pubsub) awaitHistory(ctx context.Context, topic string) (*history.History, error) {
	if _, err := p.gateway.node.Hub.Rooms(p.grant, []string{topic}); err != nil {
		return nil, err
	}
	h, err := p.gateway.historyOf(topic)
	if err != nil {
		return nil, err
	}
	return h, h.Await(ctx)
}

func (g *Gateway) historyOf(topic string) (*history.History, error) {
	switch h := g.node.History; {
	case g.stopped.Load():
		return nil, ErrClosed
	case !h.Keeps([]byte(topic)):
		return nil, fmt.Errorf("%w: %q", ErrNoHistory, topic)
	default:
		return h, nil
	}
}
