package cluster

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// packed is a publication in the pieces that are sent: a head, and then its own bytes as they are.
type packed [7][]byte

// pack returns p's pieces. The first is appended to head, and the sender to room.
func pack(head fields, p *hub.Publication, room []byte) packed {
	k := p.Pack(room)
	fieldsSize := len(k.Fields[0]) + len(k.Fields[1]) + len(k.Fields[2])
	head = varint.Append(head, k.SenderID, k.Flags, uint64(len(p.Topic)), uint64(fieldsSize), uint64(len(k.Binary)), uint64(len(k.Info)))
	return packed{head, p.Topic, k.Fields[0], k.Fields[1], k.Fields[2], k.Binary, k.Info}
}

func (parts *packed) size() (size int) {
	for _, part := range parts {
		size += len(part)
	}
	return size
}

func (parts *packed) appendTo(dst []byte) []byte {
	for _, part := range parts {
		dst = append(dst, part...)
	}
	return dst
}

// AppendPublication appends p in the form that ReadPublication takes.
func AppendPublication(dst []byte, p *hub.Publication) []byte {
	var head [64]byte
	parts := pack(head[:0], p, nil)
	return parts.appendTo(dst)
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
	serial, err := c.enqueue(p, 0, 0)
	if serial != 0 {
		p.Origin, p.Serial = c.id, serial
	}
	return err
}

// route gives an entry of the outbox to the links that it is for. c.mu is held.
func (c *Cluster) route(e *entry) {
	c.serial, c.published[e.bucket] = e.serial, e.serial
	switch {
	case e.body == nil:
	case e.peer != 0:
		// While the link is opening the message is dropped. The serial tells the node of the loss.
		if n := c.nodes[e.node]; n != nil && n.wants.listed {
			c.writeWith(n, c.record(recordDirect).number(e.serial).number(e.peer), e.body)
		}
	default:
		head := c.record(recordPublication).number(e.serial)
		for _, n := range c.alive {
			if w := &n.wants; w.listed && (w.hasTopic(e.hash) || w.hasPatternFor(e.topic)) {
				c.writeWith(n, head, e.body)
			}
		}
	}
}

func (c *Cluster) receivePublication(n *node, r *varint.Reader) (handled bool) {
	serial := r.Number()
	p, _, ok := ReadPublication(r.Rest)
	if !ok {
		return true
	}
	p.Origin, p.Serial = n.id, serial
	n.received.Store(serial)
	if !n.source.Publish(&p) {
		return false
	}
	n.advance(serial)
	return true
}

// Direct implements hub.Cluster.
func (c *Cluster) Direct(p *hub.Publication, dst uint64) (ask func(done func(hub.Receipt, error)), err error) {
	if owner, inTopic := c.rosters.nodeOfPeer(p.Topic, dst); inTopic {
		_, err = c.enqueue(p, owner, dst)
		return nil, err
	}
	c.lock()
	owner := c.ownerOf(dst)
	c.unlock()
	if owner == nil {
		return nil, hub.ErrNoSuchPeer
	}
	if err := c.hasRoom(1); err != nil {
		return nil, err
	}
	return func(done func(hub.Receipt, error)) { c.askDirect(owner, p, dst, done) }, nil
}

func (c *Cluster) receiveDirect(n *node, r *varint.Reader) (handled bool) {
	serial, dst := r.Number(), r.Number()
	p, _, ok := ReadPublication(r.Rest)
	if !ok {
		return true
	}
	_, handled = n.source.Direct(&p, dst)
	if handled {
		n.advance(serial)
	}
	return handled
}

// askDirect is for a peer that is in no roster here: this node is not in the
// topic, or has not heard of the peer yet.
func (c *Cluster) askDirect(owner *node, p *hub.Publication, dst uint64, done func(hub.Receipt, error)) {
	request := AppendPublication(fields(nil).number(dst), p)
	c.lock()
	defer c.unlock()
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

// serveDirect is not a Handler, because the hub may have no room for the message.
func serveDirect(from *node, request Request) (handled bool) {
	r := varint.Reader{Rest: request.Body}
	dst := r.Number()
	found, handled := false, true
	if p, _, ok := ReadPublication(r.Rest); ok {
		found, handled = from.source.Direct(&p, dst)
	}
	if handled {
		request.Reply(fields(nil).flag(found))
	}
	return handled
}
