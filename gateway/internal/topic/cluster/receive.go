package cluster

import (
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// inboxSize holds the windows of 32 links. What overflows it is sent again.
const inboxSize = 8192

// receive is the goroutine that handles other nodes' messages. It waits while a
// loop is congested, and the links then hold their senders back.
func (c *Cluster) receive() {
	tick := time.Tick(tickInterval)
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-tick:
			// Handle what has already arrived before judging any node silent.
			for range len(c.inbox) {
				c.contain(<-c.inbox)
			}
			c.checkNodes()
		case msg := <-c.inbox:
			c.contain(msg)
		}
	}
}

func (c *Cluster) contain(msg *nats.Msg) {
	c.server.Metrics.Contain(c.log, "a message from another node", func() { c.handleMessage(msg.Data) })
}

func (c *Cluster) handleMessage(data []byte) {
	n, stream := c.takeMessage(data)
	if n == nil {
		return
	}
	n.records.Feed(stream, func(record []byte) {
		if n.link != nil { // nothing follows a goodbye
			c.server.Metrics.Contain(c.log, "a record from another node", func() { c.handleRecord(n, record) })
		}
	})
}

// takeMessage acts on a message. For a frame it returns the sender, and the next bytes of its stream of records.
func (c *Cluster) takeMessage(data []byte) (*node, []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := varint.Reader{Rest: data}
	r.Take(1) // the version
	kind, from, instance := r.Number(), r.Number(), r.Number()
	switch {
	case len(data) == 0: // the answer to Start's probe
		c.alone = true
	case data[0] != wireVersion:
		c.noteForeign(data[0])
	case r.Bad, from == c.id && instance == c.instance: // this node's own message, sent on an earlier connection
	case kind == messageProbe:
		c.beatSoon()
	case kind == messageHeartbeat:
		c.receiveHeartbeat(from, instance, &r)
	case kind == messageFrame:
		return c.receiveFrame(c.nodes[from], instance, r.Rest)
	}
	return nil, nil
}

func (c *Cluster) receiveFrame(n *node, instance uint64, raw []byte) (*node, []byte) {
	frame, ok := link.Parse(raw)
	if !ok || n == nil || n.instance != instance || n.link == nil || frame.Epoch < n.link.Epoch() {
		return nil, nil
	}
	if frame.Epoch > n.link.Epoch() {
		c.openLink(n, frame.Epoch)
	}
	stream := n.link.Receive(frame)
	if n.link.Due() {
		wait.Wake(c.wake)
	}
	return n, stream
}

// handleRecord runs without the lock, for the records that go to the hub or to a service.
func (c *Cluster) handleRecord(n *node, record []byte) {
	r := &varint.Reader{Rest: record}
	switch kind := r.Number(); kind {
	case recordPublication:
		c.receivePublication(n, r)
	case recordDirect:
		c.receiveDirect(n, r)
	case recordSerial:
		n.advance(r.Number())
	case recordReady:
		c.receiveReady(n, r)
	case recordMissed:
		c.receiveMissed(n, r)
	case recordPeers, recordClients, recordIdentities:
		c.receiveMembers(n, kind, r)
	case recordAsk:
		c.receiveAsk(n, r)
	default:
		c.handleUnderLock(n, kind, r)
	}
}

func (c *Cluster) handleUnderLock(n *node, kind uint64, r *varint.Reader) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch kind {
	case recordWant:
		c.receiveWant(n, r)
	case recordUnwant:
		c.receiveUnwant(n, r)
	case recordWantsListed:
		c.receiveWantsListed(n, r.Number())
	case recordPing:
		c.write(n, c.record(recordPong).number(r.Number()).number(c.serial))
	case recordPong:
		c.receivePong(n, r)
	case recordAnswer:
		c.receiveAnswer(r)
	case recordGoodbye:
		c.receiveGoodbye(n, r.Number())
	}
}
