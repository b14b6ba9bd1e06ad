package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/keys"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// publishTimeout is how long a call waits for loops that are behind, and for another call with its key.
const publishTimeout = 10 * time.Second

// call is one request to publish. Its items do not wait for each other, so that the stored ones share writes. They
// therefore keep their order within a topic only.
type call struct {
	reader
	key      string // the Idempotency-Key, or empty
	items    []item
	deadline time.Time

	next            int        // the first item that the hub has not taken
	outcomes        chan error // of the stored items; it has room for all
	pending, failed int
	err             error // the store's first failure
}

// run publishes the items. If the rules change meanwhile, what is left of them is checked again.
func (c *call) run(ctx context.Context) error {
	c.deadline = time.Now().Add(publishTimeout)
	for {
		err := c.publishRest(ctx)
		switch {
		case errors.Is(err, hub.ErrRuleChanged) && time.Now().Before(c.deadline):
			time.Sleep(time.Millisecond) // the change may not be complete
			c.reclassify()
		case err != nil:
			return fmt.Errorf("%d of %d were published: %w", c.next-c.failed, len(c.items), err)
		default:
			return nil
		}
	}
}

func (c *call) publishRest(ctx context.Context) error {
	stored := countStored(c.items[c.next:])
	if stored > 0 && len(c.items) > 1 {
		if err := c.checkStored(ctx, stored); err != nil {
			return err
		}
	}
	if c.key != "" && stored < len(c.items)-c.next {
		claim, err := c.claimPlain(ctx)
		if err != nil {
			return err
		}
		defer claim.Release()
	}
	c.outcomes = make(chan error, stored)
	var err error
	for ; c.next < len(c.items); c.next++ {
		err = c.publishItem(ctx, &c.items[c.next])
		if err != nil {
			break
		}
	}
	return cmp.Or(c.collect(true), err)
}

// checkStored finds whatever in the history would stop the items half way, unless that arises later.
func (c *call) checkStored(ctx context.Context, stored int) error {
	h := c.server.hub
	ctx, cancel := context.WithDeadline(ctx, c.deadline)
	defer cancel()
	// Another node may have used the key. And items without history must not go out while the store is away.
	if c.key != "" || stored < len(c.items) {
		if err := h.SyncHistory(ctx); err != nil {
			return err
		}
	}
	for i := c.next; i < len(c.items); i++ {
		it := &c.items[i]
		if !it.stored {
			continue
		}
		_ = c.read(it) // it has been checked
		if err := h.History.Check(ctx, &c.last, hub.Key{Request: c.key, Index: it.index}); err != nil {
			return fmt.Errorf("item %d: %w", i, err)
		}
	}
	return nil
}

// claimPlain claims the key for the topics without history. The history keeps the keys of its own.
func (c *call) claimPlain(ctx context.Context) (*keys.Claim, error) {
	byTopic := map[string]*keys.Part{}
	var parts []*keys.Part
	var content []byte
	for i := range c.items {
		it := &c.items[i]
		if it.stored {
			continue
		}
		_ = c.read(it) // it has been checked
		it.part = byTopic[string(c.last.Topic)]
		if it.part == nil {
			it.part = &keys.Part{Topic: string(c.last.Topic)}
			byTopic[it.part.Topic], parts = it.part, append(parts, it.part)
		}
		content = jsonscan.AppendCanonical(content[:0], c.last.Fields())
		it.part.Add(content)
		if i < c.next { // it went out before the rules changed
			it.part.Sent++
		}
	}
	claim, err := c.server.Keys.Claim(ctx, c.key, parts, c.deadline)
	switch {
	case errors.Is(err, keys.ErrReused):
		return nil, hub.WithStatus(http.StatusUnprocessableEntity, err)
	case errors.Is(err, keys.ErrAbandoned):
		return nil, hub.WithStatus(http.StatusConflict, err)
	case err != nil:
		return nil, hub.WithStatus(http.StatusServiceUnavailable, err)
	}
	return claim, nil
}

// publishItem publishes an item, unless an earlier call with the key has.
func (c *call) publishItem(ctx context.Context, it *item) error {
	if it.part != nil && it.index < it.part.Sent {
		it.receipt.Repeat = true
		return nil
	}
	if len(c.items) > 1 { // else it is the one that was read last
		_ = c.read(it) // it has been checked
	}
	if err := c.send(ctx, it); err != nil {
		return err
	}
	if it.stored {
		c.pending++
	}
	if it.part != nil {
		it.part.Sent++
	}
	return nil
}

// send hands the last publication that was read to the hub. While a queue is full it waits, until ctx ends or the
// deadline passes. A context with that deadline would cost a call more than its publication does.
func (c *call) send(ctx context.Context, it *item) error {
	h := c.server.hub
	options := hub.PublishOptions{Expect: hub.Plain}
	if it.stored {
		options = hub.PublishOptions{Expect: hub.Stored, Key: hub.Key{Request: c.key, Index: it.index}}
	}
	later := func() func(hub.Receipt, error) {
		outcomes := c.outcomes
		return func(receipt hub.Receipt, err error) {
			it.receipt = receipt
			outcomes <- err
		}
	}
	for ; ; time.Sleep(time.Millisecond) { // the queues for NATS and the history give no signal
		if h.Congested() {
			patience, cancel := context.WithDeadline(ctx, c.deadline)
			h.AwaitRoom(patience)
			cancel()
		}
		err := c.collect(false)
		if err == nil {
			err = h.Publish(nil, &c.last, options, later)
		}
		if !errors.Is(err, c.server.limits.QueueBytes) || ctx.Err() != nil || time.Now().After(c.deadline) {
			return err
		}
	}
}

// collect takes the store's answers so far, or waits for all, and returns the first failure.
func (c *call) collect(all bool) error {
	for ; c.pending > 0 && (all || len(c.outcomes) > 0); c.pending-- {
		if err := <-c.outcomes; err != nil {
			c.failed++
			c.err = cmp.Or(c.err, err)
		}
	}
	return c.err
}
