package cluster

import (
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
)

// inboxSize holds the windows of 32 links. What overflows it is sent again.
const inboxSize = 8192

// receive is the goroutine that handles other nodes' messages. It waits while a
// loop is congested, and the links then hold their senders back.
func (c *Cluster) receive() {
	tick := time.NewTicker(tickInterval)
	defer tick.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-tick.C:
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
	if len(data) == 0 { // the answer to Start's probe
		c.mu.Lock()
		defer c.mu.Unlock()
		c.alone = true
		return
	}
	if data[0] != wireVersion {
		c.noteForeign(data[0])
		return
	}
	r := varint.Reader{Rest: data[1:]}
	kind, from, instance := r.Number(), r.Number(), r.Number()
	switch {
	case r.Bad, from == c.id && instance == c.instance: // this node's own message, sent on an earlier connection
	case kind == messageProbe:
		c.mu.Lock()
		defer c.mu.Unlock()
		c.beatSoon()
	case kind == messageHeartbeat:
		c.receiveHeartbeat(from, instance, &r)
	case kind == messageFrame:
		c.receiveFrame(from, instance, r.Rest)
	}
}

func (c *Cluster) receiveFrame(from, instance uint64, raw []byte) {
	frame, ok := link.Parse(raw)
	c.mu.Lock()
	n := c.nodes[from]
	c.mu.Unlock()
	if !ok || n == nil || n.instance != instance || n.link == nil || frame.Epoch < n.link.Epoch() {
		return
	}
	if frame.Epoch > n.link.Epoch() {
		c.openLink(n, frame.Epoch)
	}
	c.mu.Lock()
	data := n.link.Receive(frame)
	if n.link.Due() {
		signal(c.wake)
	}
	c.mu.Unlock()
	n.records.Feed(data, func(record []byte) {
		if n.link != nil { // nothing follows a goodbye
			c.server.Metrics.Contain(c.log, "a record from another node", func() { c.handleRecord(n, record) })
		}
	})
}

func (c *Cluster) handleRecord(n *node, record []byte) {
	r := &varint.Reader{Rest: record}
	switch kind := r.Number(); kind {
	case recordPublication:
		c.receivePublication(n, r)
	case recordDirect:
		c.receiveDirect(n, r)
	case recordSerial:
		n.advance(r.Number())
	case recordWant:
		c.receiveWant(n, r)
	case recordUnwant:
		c.receiveUnwant(n, r)
	case recordWantsListed:
		c.receiveWantsListed(n, r)
	case recordReady:
		c.receiveReady(n, r)
	case recordMissed:
		c.receiveMissed(n, r)
	case recordPeers, recordClients, recordIdentities:
		c.receiveMembers(n, kind, r)
	case recordPing:
		c.receivePing(n, r)
	case recordPong:
		c.receivePong(n, r)
	case recordAsk:
		c.receiveAsk(n, r)
	case recordAnswer:
		c.receiveAnswer(r)
	case recordGoodbye:
		c.receiveGoodbye(n, r)
	}
}
