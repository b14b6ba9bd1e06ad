package cluster

import (
	"sync"
	"sync/atomic"
	"time"
)

// stepWeight is what any step counts towards the outbox's limit.
const stepWeight = 128

// outbox is the work of the sending goroutine, the only one that writes to
// NATS, because a write may block.
type outbox struct {
	mu     sync.Mutex
	steps  []func()
	queued int64 // the weight of steps

	weight atomic.Int64 // also of the steps being taken
	wake   chan struct{}
}

// enqueue never refuses. Publications and joins ask for room first, and the
// rest follows from those.
func (c *Cluster) enqueue(size int, step func()) {
	o := &c.outbox
	o.weight.Add(int64(size + stepWeight))
	o.mu.Lock()
	o.steps = append(o.steps, step)
	o.queued += int64(size + stepWeight)
	o.mu.Unlock()
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (c *Cluster) hasRoom() error {
	return c.server.Limits.QueueBytes.Check(int(c.outbox.weight.Load()))
}

// RoomToJoin implements hub.Cluster. Joins get half of the outbox, so that a
// flood of them leaves room to publish.
func (c *Cluster) RoomToJoin() error {
	return c.server.Limits.QueueBytes.Check(2 * int(c.outbox.weight.Load()))
}

func (c *Cluster) send() {
	o := &c.outbox
	heartbeat := time.NewTicker(heartbeatInterval)
	defer heartbeat.Stop()
	for {
		select {
		case <-c.stop:
			return
		case <-heartbeat.C:
			c.sendHeartbeat()
		case <-o.wake:
			o.mu.Lock()
			steps, weight := o.steps, o.queued
			o.steps, o.queued = nil, 0
			o.mu.Unlock()
			for i, step := range steps {
				if step(); i%1024 == 1023 && time.Since(c.beatAt) > heartbeatInterval {
					c.sendHeartbeat()
				}
			}
			o.weight.Add(-weight)
		}
	}
}

// publish drops the message while NATS is away. The next heartbeat shows the
// others that something was lost.
func (c *Cluster) publish(subject string, message []byte) { _ = c.conn.Publish(subject, message) }
