package cluster

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// lock takes c.mu and empties the outbox. So whatever the holder writes to a link follows the publications made before.
func (c *Cluster) lock() {
	c.mu.Lock()
	if !c.outbox.empty() {
		c.collect()
	}
}

// later has unlock make calls that must not be made under c.mu, in order, on the holder's goroutine.
func (c *Cluster) later(calls ...func()) { c.afterwards = append(c.afterwards, calls...) }

// unlock releases c.mu, and then lets the holder's changes take effect.
func (c *Cluster) unlock() {
	c.measureBacklog()
	if c.awaited != nil {
		c.awaited()
	}
	calls, sendDue := c.afterwards, c.sendDue
	c.afterwards, c.sendDue = nil, false
	c.mu.Unlock()
	if sendDue {
		wait.Wake(c.wake)
	}
	for _, call := range calls {
		call()
	}
}

// await blocks until holds, which runs under c.mu, is true, or until ctx ends. One goroutine calls it at a time.
func (c *Cluster) await(ctx context.Context, holds func() bool) {
	ctx, done := context.WithCancel(ctx)
	defer done()
	c.lock()
	c.awaited = func() {
		if holds() {
			done()
		}
	}
	c.unlock()
	<-ctx.Done()
	c.lock()
	c.awaited = nil
	c.unlock()
}
