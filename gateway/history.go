package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

const (
	// maxPageBytes ends a HistoryPage early. It holds all of a history of the default size.
	maxPageBytes = 256 << 20
	// resumeBytes is how much Resume reads before it returns. The rest is read at the callback's pace.
	resumeBytes = 64 << 10
)

var (
	// ErrNoPublication is for removing an offset that the topic has not had.
	ErrNoPublication = hub.ErrNoPublication
	// ErrNoHistory is for a topic that matches none of HistoryConfig.Topics.
	ErrNoHistory = hub.ErrNoHistory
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

// HistoryQuery selects publications of a topic. The zero query starts with the oldest that is kept.
type HistoryQuery struct {
	// After is where to go on from, in the query's direction. Nil is the beginning.
	After *Position
	// Limit is the most messages; 0 is no limit. A page also ends at 256 MiB.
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
	// More says that the page has left later messages out.
	More bool
}

// History reads a topic's history. It has every publication that was
// acknowledged before the call, on any node.
func (p *pubsub) History(ctx context.Context, topic string, q HistoryQuery) (HistoryPage, error) {
	if p.gateway.stopped.Load() {
		return HistoryPage{}, ErrClosed
	}
	query := hub.Query{Since: (*hub.Position)(q.After), Limit: cmp.Or(q.Limit, -1), Reverse: q.Reverse, MaxBytes: maxPageBytes}
	page, err := p.gateway.node.Hub.ReadAndWait(ctx, p.direct, topic, query)
	if err != nil {
		return HistoryPage{}, err
	}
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
// Resume waits for the store, within ctx. The subscription outlives ctx, and
// reads what was missed at the callback's pace. If the history drops some of
// that meanwhile, a message before the hole or just after it has Missed set.
func (p *pubsub) Resume(ctx context.Context, topic string, from Position, callback func(Message)) (recovered bool, err error) {
	if callback == nil {
		return false, errors.New("resuming needs a callback")
	}
	if err := p.gateway.checkHistory(p.direct, topic); err != nil {
		return false, err
	}
	h, names := p.gateway.node.Hub, hub.Names(topic)
	if err := h.SyncHistory(ctx, names...); err != nil { // while the store is away, an earlier subscription stays
		return false, err
	}
	p.mu.Lock()
	p.dropCallback(names[0]) // its place may be the last that a limit allows
	p.mu.Unlock()
	c := h.NewCallback(p.direct)
	options := hub.SubscribeOptions{NoSync: true, From: &hub.Start{Since: (*hub.Position)(&from)}, Room: func() int { return resumeBytes }}
	sub, err := h.SubscribeAndWait(ctx, &c.Client, names, options)
	if err != nil {
		c.Close()
		return false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	err = p.keep(names[0], c, callback, sub)
	return sub.Recovered && err == nil, err
}

// PublishAndWait publishes data to a topic with history, and returns once it is
// stored. After an error other than ErrBusy or a refused argument, it may still
// have been stored.
func (p *pubsub) PublishAndWait(ctx context.Context, topic string, data []byte) (Position, error) {
	var stored hub.Receipt
	err := p.gateway.checkHistory(nil, topic)
	if err == nil {
		err = p.publish(data, func(h *hub.Hub) (err error) {
			stored, err = h.PublishAndWait(ctx, p.direct, textPublication(topic, data), hub.PublishOptions{Expect: hub.Stored})
			return err
		})
	}
	switch {
	case errors.Is(err, hub.ErrUnconfirmed):
		return Position{}, ctx.Err()
	case errors.Is(err, hub.ErrRuleChanged):
		return Position{}, fmt.Errorf("%w: %w", ErrBusy, err)
	case err != nil:
		return Position{}, err
	}
	return Position(stored.Position), nil
}

// ClearHistory drops a topic's publications on all nodes. Its offsets go on.
func (g *Gateway) ClearHistory(ctx context.Context, topic string) error {
	if err := g.checkHistory(nil, topic); err != nil {
		return err
	}
	return g.node.Hub.History.Clear(ctx, topic)
}

// RemovePublication takes the publication with this offset out of a topic's history, on all
// nodes. That makes no gap: subscribers still recover. One that is gone already is no error.
func (g *Gateway) RemovePublication(ctx context.Context, topic string, offset uint64) error {
	if err := g.checkHistory(nil, topic); err != nil {
		return err
	}
	return g.node.Hub.History.Remove(ctx, topic, offset)
}

func (g *Gateway) checkHistory(reader *hub.Client, topic string) error {
	if g.stopped.Load() {
		return ErrClosed
	}
	return g.node.Hub.MayReadHistory(reader, topic)
}
