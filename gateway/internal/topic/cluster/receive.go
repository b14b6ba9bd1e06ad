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

// receive is the goroutine that handles other nodes' messages. It never waits for a loop. Heartbeats and
// acknowledgements are acted on as they arrive, and records wait in their link for their node's turn.
func (c *Cluster) receive() {
	tick := time.Tick(tickInterval)
	var turns []*node
	for {
		ticked := false
		select {
		case <-c.ctx.Done():
			return
		case <-tick:
			ticked = true
		case msg := <-c.inbox:
			c.handleContained(msg)
		case <-c.resume:
		}
		for range len(c.inbox) {
			c.handleContained(<-c.inbox)
		}
		turns = append(turns[:0], c.alive...) // a goodbye changes c.alive
		for _, n := range turns {
			c.takeTurn(n)
		}
		if ticked { // only now, so that no node is judged silent whose heartbeat has arrived
			c.checkNodes()
		}
	}
}

// handleContained is handleMessage that survives a panic.
func (c *Cluster) handleContained(msg *nats.Msg) {
	c.server.Metrics.Contain(c.log, "a message from another node", func() { c.handleMessage(msg.Data) })
}

func (c *Cluster) handleMessage(data []byte) {
	c.lock()
	defer c.unlock()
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
		c.receiveFrame(c.nodes[from], instance, r.Rest)
	}
}

func (c *Cluster) receiveFrame(n *node, instance uint64, raw []byte) {
	frame, ok := link.Parse(raw)
	if !ok || n == nil || n.instance != instance || n.link == nil || frame.Epoch < n.link.Epoch() {
		return
	}
	if frame.Epoch > n.link.Epoch() {
		c.openLink(n, frame.Epoch)
	}
	n.link.Receive(frame)
	c.sendDue = c.sendDue || n.link.Due()
}

// unread reports whether some of the node's records have arrived and are not handled. Only the receiving goroutine
// changes that, and may ask without the lock.
func (n *node) unread() bool { return n.link != nil && (n.held || n.link.Unread()) }

// takeTurn handles the records of one frame, so that a node that floods delays the others by no more than that.
// If the hub has no room for a record, the node is held at it until the hub signals c.resume. Its link then
// acknowledges nothing more, which holds the sender back.
func (c *Cluster) takeTurn(n *node) {
	if !n.unread() {
		return
	}
	var data []byte // none for a node that is held, which first has the rest of its last frame handled
	if !n.held {
		c.lock()
		data = n.link.Read()
		c.sendDue = c.sendDue || n.link.Due()
		c.unlock()
	}
	n.source.Allowance = c.server.Limits.QueueBytes.Max / len(c.alive)
	n.held = !n.records.Feed(data, func(record []byte) bool {
		handled := true
		if n.link != nil { // nothing follows a goodbye
			c.server.Metrics.Contain(c.log, "a record from another node", func() { handled = c.handleRecord(n, record) })
		}
		return handled
	})
	n.source.Flush()
	if !n.held && n.unread() {
		wait.Wake(c.resume)
	}
}

// handleRecord runs without the lock, for the records that go to the hub or to a service. It returns false, and has
// had no effect, if the hub has no room.
func (c *Cluster) handleRecord(n *node, record []byte) (handled bool) {
	r := &varint.Reader{Rest: record}
	switch kind := r.Number(); kind {
	case recordPublication:
		return c.receivePublication(n, r)
	case recordDirect:
		return c.receiveDirect(n, r)
	case recordAsk:
		return c.receiveAsk(n, r)
	case recordSerial:
		n.advance(r.Number())
	case recordReady:
		c.receiveReady(n, r)
	case recordMissed:
		c.receiveMissed(n, r)
	case recordPeers, recordClients, recordIdentities:
		c.receiveMembers(n, kind, r)
	default:
		c.handleUnderLock(n, kind, r)
	}
	return true
}

func (c *Cluster) handleUnderLock(n *node, kind uint64, r *varint.Reader) {
	c.lock()
	defer c.unlock()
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
