package hub

import (
	"context"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Await is how a client waits for something off its loop. The hub calls it only when there is such a thing, and before
// it returns. It later calls resume once, on any goroutine, with what the client is to do next.
//
// A nil Await stands for Client.HoldInput.
type Await func() (resume func(next func()))

// HoldInput is the Await that holds the input of c's connection, so that replies keep the order of the requests.
func (c *Client) HoldInput() (resume func(next func())) {
	c.conn.Hold()
	return func(next func()) {
		c.conn.Post(func() {
			next()
			c.conn.Resume()
		})
	}
}

// needs is what a request must wait for.
type needs struct {
	cluster bool // other nodes have acted on what this one has told them, and this one has heard all that they did before
	engines bool // they have this node's subscriptions
	// history, if not nil, waits for the stored publications that the request depends on.
	history *historyNeed
}

// historyNeed is that this node has delivered all that was acknowledged on any node, and so can judge a position from there.
type historyNeed struct {
	names []shard.Name // nil for all
	// optional is for a subscriber with no position, which can do without the store.
	optional bool
	// cursor, if not nil, is then filled with about bytes.
	cursor Cursor
	bytes  int
}

func (n *historyNeed) meet(history History, done func(error)) {
	history.Barrier(n.names, func(err error) {
		switch {
		case n.optional:
			done(nil)
		case err == nil && n.cursor != nil:
			n.cursor.Fill(n.bytes, done)
		default:
			done(err)
		}
	})
}

// await starts a wait in the given way, or in c's own.
func (c *Client) await(await Await) (resume func(next func())) {
	if await == nil {
		return c.HoldInput()
	}
	return await()
}

// wait calls then when n is met.
func (h *Hub) wait(c *Client, n needs, await Await, then func(error)) {
	if n == (needs{}) {
		then(nil)
		return
	}
	resume := c.await(await)
	h.meet(n, func(err error) { resume(func() { then(err) }) })
}

func (h *Hub) meet(n needs, done func(error)) {
	switch {
	case n.cluster:
		n.cluster = false
		h.Cluster.Sync(func() { h.meet(n, done) })
	case n.engines:
		n.engines = false
		h.Engines.Sync(func() { h.meet(n, done) })
	case n.history != nil:
		n.history.meet(h.History, done)
	default:
		done(nil)
	}
}

// publishers is the needs after which every publisher knows this node's subscriptions.
func (h *Hub) publishers() needs {
	return needs{cluster: h.Cluster != nil, engines: h.Engines.Attached()}
}

// block makes an asynchronous call on this goroutine, and waits for its outcome until ctx ends.
func block[T any](ctx context.Context, call func(await Await, done func(T, error))) (result T, err error) {
	var steps chan func()
	await := func() func(next func()) {
		steps = make(chan func(), 1)
		return func(next func()) { steps <- next }
	}
	call(await, func(value T, failure error) { result, err = value, failure })
	if steps == nil {
		return result, err
	}
	select {
	case next := <-steps:
		next()
	case <-ctx.Done():
		err = WithStatus(http.StatusServiceUnavailable, store.Classify(ctx.Err()))
	}
	return result, err
}

func (h *Hub) blockFor(ctx context.Context, n needs) error {
	_, err := block(ctx, func(await Await, done func(struct{}, error)) {
		h.wait(nil, n, await, func(err error) { done(struct{}{}, err) })
	})
	return err
}

// Sync blocks until other nodes and engines have this node's subscriptions. It does not wait for one that is late.
func (h *Hub) Sync() { _ = h.blockFor(context.Background(), h.publishers()) } // only a history can fail

// SyncHistory blocks until this node has delivered every stored publication that was acknowledged on any node, to the
// given names or, without any, to all.
func (h *Hub) SyncHistory(ctx context.Context, names ...shard.Name) error {
	return h.blockFor(ctx, needs{history: &historyNeed{names: names}})
}

// Settle calls done once other nodes and engines know where c has come and gone. Meanwhile c's input is held.
func (h *Hub) Settle(c *Client, done func()) {
	if n := h.unsettled(c); n != (needs{}) {
		h.wait(c, n, nil, func(error) { done() })
	} else {
		done()
	}
}

// SettleAndWait is Settle for a goroutine that can block.
func (h *Hub) SettleAndWait(c *Client) { _ = h.blockFor(context.Background(), h.unsettled(c)) } // as in Sync

// Settled reports whether Settle would have nothing to wait for.
func (c *Client) Settled() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.unsynced
}

func (h *Hub) unsettled(c *Client) needs {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.unsynced {
		return needs{}
	}
	c.unsynced = false
	return h.publishers()
}
