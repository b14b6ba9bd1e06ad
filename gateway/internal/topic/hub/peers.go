package hub

import (
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// ErrNoSuchPeer is for a direct message that has nowhere to go.
var ErrNoSuchPeer = errors.New(`"dst" is not a peer in the topic`)

// Enter subscribes a packet client, sends the topic's peers a Hello from it and
// returns their ids. When two peers enter at once, each learns of the other
// exactly once: the later from its list, and the earlier from the Hello.
//
// Like Peers and Direct it runs on c's loop. The ids are valid until the next
// call on that loop.
func (h *Hub) Enter(c *Client, topic []byte) ([]uint64, error) {
	name := shard.Name{Text: view(topic)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.subscriptions.Get(name) != nil {
		return h.Peers(c, topic), nil
	}
	l := c.conn.Loop()
	if earlier, _ := h.peerAudience(h.locals[l.Index()].audiences[:0], topic, nil); h.anyFull(l, earlier) {
		return nil, h.limits.QueueBytes.Refuse()
	}
	sub, err := h.join(c, name)
	if err != nil {
		return nil, err
	}
	h.announce(l, packet.Hello, topic, c.id, sub)
	return h.peers(c, topic, sub), nil
}

// Peers returns the ids of a topic's packet subscribers other than c.
func (h *Hub) Peers(c *Client, topic []byte) []uint64 { return h.peers(c, topic, nil) }

func (h *Hub) peers(c *Client, topic []byte, before *subscription) []uint64 {
	local := h.localOf(c.loop())
	local.audiences, _ = h.peerAudience(local.audiences[:0], topic, before)
	local.peers = h.appendPeers(local.peers[:0], local.audiences, topic)
	return slices.DeleteFunc(local.peers, func(id uint64) bool { return id == c.id })
}

// peerAudience appends the groups of a topic's packet clients, and counts those
// clients. If before is not nil, the groups leave out whoever joined after it.
func (h *Hub) peerAudience(dst []audience, topic []byte, before *subscription) (_ []audience, peers int) {
	dst, counts := h.table.Audience(dst, topic)
	dst = slices.DeleteFunc(dst, func(a audience) bool { return !holdsPeers(a) })
	for i := 0; before != nil && i < len(dst); i++ {
		dst[i] = dst[i].Before(before)
	}
	return dst, int(counts[classPeer])
}

func (h *Hub) appendPeers(dst []uint64, audiences []audience, topic []byte) []uint64 {
	for _, a := range audiences {
		if holdsPeers(a) {
			a.Each(func(c *Client) { dst = append(dst, c.id) })
		}
	}
	if h.Cluster != nil {
		dst = h.Cluster.AppendPeers(dst, topic)
	}
	return dst
}

// announce tells a topic's packet clients that the peer id came, or those of
// them who listen for it that the peer went.
func (h *Hub) announce(from *loop.Loop, what packet.Type, topic []byte, id uint64, before *subscription) {
	p := Publication{Topic: topic, Src: id, what: what}
	if what == packet.Unsubscribe {
		h.tellListeners(from, p)
		return
	}
	local := h.localOf(from)
	local.audiences, p.fanOut = h.peerAudience(local.audiences[:0], topic, before)
	local.publication = p
	h.dispatch(from, local)
}

// Direct sends a Message from c to the peer dst. If only another node knows
// the outcome, Direct calls later and returns nil, and done gets the outcome on
// some other goroutine.
func (h *Hub) Direct(c *Client, topic []byte, dst uint64, members jsonscan.Members, later func() (done func(error))) error {
	l := c.conn.Loop()
	local := &h.locals[l.Index()]
	local.extra = packet.AppendMessageExtra(local.extra[:0], members, dst)
	local.publication = Publication{Topic: topic, Extra: local.extra, Src: c.id, shape: fitsEnvelopes, what: packet.Message, Account: c.Account()}
	err := h.direct(l, &local.publication, dst)
	if errors.Is(err, ErrNoSuchPeer) && h.Cluster != nil {
		return h.Cluster.Direct(&local.publication, dst, later)
	}
	return err
}

func (h *Hub) direct(from *loop.Loop, p *Publication, dst uint64) error {
	to, ok := h.table.Find(p.Topic, dst)
	if !ok || to.kind != Packets {
		return ErrNoSuchPeer
	}
	switch l := to.conn.Loop(); {
	case l == from:
		to.conn.Send(p.Append(l.Scratch(), Packets))
	case from != nil && l.Full():
		return h.limits.QueueBytes.Refuse()
	default:
		if err := h.roomIn(l, p.Account); err != nil {
			return err
		}
		message := &directMessage{to: to.conn, text: p.Append(make([]byte, 0, p.Size()+64), Packets), account: p.Account}
		message.account.Add(limit.Deliveries, len(message.text))
		l.PostFrom(from, message, len(message.text))
	}
	return nil
}

type directMessage struct {
	to      *loop.Conn
	text    []byte
	account *limit.Account // the sender's
}

func (m *directMessage) Run(*loop.Loop) {
	m.account.Add(limit.Deliveries, -len(m.text))
	m.to.Send(m.text)
}
