package cluster

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// A publication is written as a head, which is built once, followed by its parts
// as they are. That copies its bytes once for each node.

func (f fields) publicationHead(p *hub.Publication) fields {
	k := p.Pack()
	f = f.number(p.Src).number(k.Flags)
	for _, size := range [...]int{len(p.Topic), k.FieldsSize(), len(k.Binary), len(k.Info)} {
		f = f.number(uint64(size))
	}
	return f
}

func (c *Cluster) writePublication(n *node, head fields, p *hub.Publication) {
	k := p.Pack()
	c.write(n, head, p.Topic, k.Fields[0], k.Fields[1], k.Fields[2], k.Binary, k.Info)
}

// AppendPublication appends p in the form that ReadPublication takes.
func AppendPublication(dst []byte, p *hub.Publication) []byte {
	dst = fields(dst).publicationHead(p)
	k := p.Pack()
	for _, part := range [...][]byte{p.Topic, k.Fields[0], k.Fields[1], k.Fields[2], k.Binary, k.Info} {
		dst = append(dst, part...)
	}
	return dst
}

// ReadPublication returns a publication that refers to data, and what follows it.
func ReadPublication(data []byte) (p hub.Publication, rest []byte, ok bool) {
	r := varint.Reader{Rest: data}
	src, flags := r.Number(), r.Number()
	topicSize, extraSize, binarySize, infoSize := r.Number(), r.Number(), r.Number(), r.Number()
	topic, extra, binary, info := r.Take(topicSize), r.Take(extraSize), r.Take(binarySize), r.Take(infoSize)
	p.Topic, p.Src = topic, src
	p.Unpack(flags, info, binary, extra)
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
	head := c.record(recordPublication).number(p.Serial).publicationHead(p)
	for _, n := range c.alive {
		if w := &n.wants; w.listed && (w.hasTopic(hash) || w.hasPatternFor(p.Topic)) {
			c.writePublication(n, head, p)
		}
	}
	return nil
}

func (c *Cluster) receivePublication(n *node, r *varint.Reader) {
	serial := r.Number()
	if p, _, ok := ReadPublication(r.Rest); ok {
		p.Origin, p.Serial = n.id, serial
		n.received.Store(serial)
		c.hub.Relay(p)
		n.advance(serial)
	}
}

// Direct implements hub.Cluster.
func (c *Cluster) Direct(p *hub.Publication, dst uint64, later func() (done func(error))) error {
	owner, inTopic := c.rosters.nodeOfPeer(p.Topic, dst)
	if !inTopic {
		return c.askDirect(p, dst, later)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.hasRoom(1); err != nil {
		return err
	}
	// While the link is opening the message is dropped. The serial tells the node of the loss.
	if n, serial := c.nodes[owner], c.nextSerial(p.Topic); n != nil && n.wants.listed {
		c.writePublication(n, c.record(recordDirect).number(serial).number(dst).publicationHead(p), p)
	}
	return nil
}

func (c *Cluster) receiveDirect(n *node, r *varint.Reader) {
	serial, dst := r.Number(), r.Number()
	if p, _, ok := ReadPublication(r.Rest); ok {
		c.hub.RelayDirect(p, dst)
		n.advance(serial)
	}
}

// askDirect is for a peer that is in no roster here: this node is not in the
// topic, or has not heard of the peer yet.
func (c *Cluster) askDirect(p *hub.Publication, dst uint64, later func() (done func(error))) error {
	c.mu.Lock()
	owner, err := c.ownerOf(dst), c.hasRoom(1)
	c.mu.Unlock()
	if owner == nil {
		return hub.ErrNoSuchPeer
	} else if err != nil {
		return err
	}
	request, done := AppendPublication(fields(nil).number(dst), p), later()
	c.mu.Lock()
	defer c.mu.Unlock()
	err = c.startAsk(owner, serviceDirect, request, true, func(reply []byte, err error) {
		if err == nil && !(&varint.Reader{Rest: reply}).Flag() {
			err = hub.ErrNoSuchPeer
		}
		done(err)
	})
	if err != nil {
		go done(err)
	}
	return nil
}

func (c *Cluster) serveDirect(request Request) {
	r := varint.Reader{Rest: request.Body}
	dst := r.Number()
	p, _, ok := ReadPublication(r.Rest)
	request.Reply(fields(nil).flag(ok && c.hub.RelayDirect(p, dst)))
}
