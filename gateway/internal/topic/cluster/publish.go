package cluster

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// packed is a publication in the pieces that are sent. Its head is built once and its parts follow as they are, which
// copies its bytes once for each node.
type packed [7][]byte

// pack returns p after the fields of head. The sender is written in room.
func pack(head fields, p *hub.Publication, room []byte) packed {
	k := p.Pack(room)
	fieldsSize := len(k.Fields[0]) + len(k.Fields[1]) + len(k.Fields[2])
	head = varint.Append(head, k.SenderID, k.Flags, uint64(len(p.Topic)), uint64(fieldsSize), uint64(len(k.Binary)), uint64(len(k.Info)))
	return packed{head, p.Topic, k.Fields[0], k.Fields[1], k.Fields[2], k.Binary, k.Info}
}

// AppendPublication appends p in the form that ReadPublication takes.
func AppendPublication(dst []byte, p *hub.Publication) []byte {
	parts := pack(dst, p, nil)
	dst = parts[0]
	for _, part := range parts[1:] {
		dst = append(dst, part...)
	}
	return dst
}

// ReadPublication returns a publication that refers to data, and what follows it.
func ReadPublication(data []byte) (p hub.Publication, rest []byte, ok bool) {
	r := varint.Reader{Rest: data}
	k := hub.Packed{SenderID: r.Number(), Flags: r.Number()}
	topicSize, fieldsSize, binarySize, infoSize := r.Number(), r.Number(), r.Number(), r.Number()
	p.Topic, k.Fields[0], k.Binary, k.Info = r.Take(topicSize), r.Take(fieldsSize), r.Take(binarySize), r.Take(infoSize)
	p.Unpack(k)
	return p, r.Rest, !r.Bad
}

// nextSerial numbers a publication or direct message on topic. c.mu is held.
func (c *Cluster) nextSerial(topic []byte) uint64 {
	c.serial++
	c.published[bucketOf(topic)] = c.serial
	return c.serial
}

// announceSerial tells each node that it has had all it wants up to now, even if
// that was nothing. c.mu is held.
func (c *Cluster) announceSerial() {
	for _, n := range c.alive {
		if n.wants.listed && n.announced != c.serial {
			n.announced = c.serial
			c.write(n, c.record(recordSerial).number(c.serial))
		}
	}
}

// Publish implements hub.Cluster.
func (c *Cluster) Publish(p *hub.Publication) error {
	hash := c.hashOf(p.Topic)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.phase != phaseServing {
		return nil
	}
	if err := c.hasRoom(1); err != nil {
		return err
	}
	p.Origin, p.Serial = c.id, c.nextSerial(p.Topic)
	var room [128]byte
	parts := pack(c.record(recordPublication).number(p.Serial), p, room[:0])
	for _, n := range c.alive {
		if w := &n.wants; w.listed && (w.hasTopic(hash) || w.hasPatternFor(p.Topic)) {
			c.write(n, parts[:]...)
		}
	}
	return nil
}

func (c *Cluster) receivePublication(n *node, r *varint.Reader) {
	serial := r.Number()
	if p, _, ok := ReadPublication(r.Rest); ok {
		p.Origin, p.Serial = n.id, serial
		n.received.Store(serial)
		c.hub.Relay(&p)
		n.advance(serial)
	}
}

// Direct implements hub.Cluster.
func (c *Cluster) Direct(p *hub.Publication, dst uint64) (ask func(done func(hub.Receipt, error)), err error) {
	owner, inTopic := c.rosters.nodeOfPeer(p.Topic, dst)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !inTopic && c.ownerOf(dst) == nil {
		return nil, hub.ErrNoSuchPeer
	}
	if err := c.hasRoom(1); err != nil {
		return nil, err
	}
	if !inTopic {
		n := c.ownerOf(dst)
		return func(done func(hub.Receipt, error)) { c.askDirect(n, p, dst, done) }, nil
	}
	// While the link is opening the message is dropped. The serial tells the node of the loss.
	if n, serial := c.nodes[owner], c.nextSerial(p.Topic); n != nil && n.wants.listed {
		parts := pack(c.record(recordDirect).number(serial).number(dst), p, nil)
		c.write(n, parts[:]...)
	}
	return nil, nil
}

func (c *Cluster) receiveDirect(n *node, r *varint.Reader) {
	serial, dst := r.Number(), r.Number()
	if p, _, ok := ReadPublication(r.Rest); ok {
		c.hub.RelayDirect(&p, dst)
		n.advance(serial)
	}
}

// askDirect is for a peer that is in no roster here: this node is not in the
// topic, or has not heard of the peer yet.
func (c *Cluster) askDirect(owner *node, p *hub.Publication, dst uint64, done func(hub.Receipt, error)) {
	request := AppendPublication(fields(nil).number(dst), p)
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.startAsk(owner, serviceDirect, request, true, func(reply []byte, err error) {
		if err == nil && !(&varint.Reader{Rest: reply}).Flag() {
			err = hub.ErrNoSuchPeer
		}
		done(hub.Receipt{}, err)
	})
	if err != nil {
		go done(hub.Receipt{}, err)
	}
}

func (c *Cluster) serveDirect(request Request) {
	r := varint.Reader{Rest: request.Body}
	dst := r.Number()
	p, _, ok := ReadPublication(r.Rest)
	request.Reply(fields(nil).flag(ok && c.hub.RelayDirect(&p, dst)))
}
