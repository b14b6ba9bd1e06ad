package hub

import (
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// ErrNoSuchPeer is for a message to one peer that has nowhere to go.
var ErrNoSuchPeer = errors.New(`"dst" is not a peer in the topic`)

// Peers calls done with the ids of a topic's peers other than c, as Subscribe would, but does not subscribe.
func (h *Hub) Peers(c *Client, topic string, done func(ids []uint64, err error)) {
	names, n := Names(topic), needs{cluster: h.Cluster != nil}
	var visit []*subscription
	err := h.MaySubscribe(c, nil, names)
	if err == nil && n.cluster { // a node knows the peers only of topics that it has a seat in
		visit, err = h.reserve(c, names, SubscribeOptions{}, h.mostSeats())
	}
	if err != nil {
		done(nil, err)
		return
	}
	h.wait(c, n, nil, func(error) {
		done(h.peersBefore(c, topic, nil), nil)
		h.cancel(c, visit)
	})
}

// peersBefore returns the ids of a topic's peers other than c. It leaves out whoever joined after one of own.
func (h *Hub) peersBefore(c *Client, topic string, own []*subscription) []uint64 {
	local := h.localOf(c.runsOn())
	local.audiences, _ = h.peerAudience(local.audiences[:0], topic, own...)
	local.peers = h.appendPeers(local.peers[:0], local.audiences, topic)
	return slices.DeleteFunc(local.peers, func(id uint64) bool { return id == c.id })
}

// peerAudience appends the groups of a topic's peers, without whoever joined after one of before, and counts the peers.
func (h *Hub) peerAudience(dst []audience, topic string, before ...*subscription) (_ []audience, peers int) {
	dst, counts := h.table.Audience(dst, bytesOf(topic))
	dst = slices.DeleteFunc(dst, func(a audience) bool { return !holdsPeers(a) })
	for _, sub := range before {
		for i := range dst {
			dst[i] = dst[i].Before(sub)
		}
	}
	return dst, int(counts[Listed])
}

func (h *Hub) appendPeers(dst []uint64, audiences []audience, topic string) []uint64 {
	for _, a := range audiences {
		if holdsPeers(a) {
			a.Each(func(sub *subscription) { dst = append(dst, sub.Member.id) })
		}
	}
	if h.Cluster != nil {
		dst = h.Cluster.AppendPeers(dst, bytesOf(topic))
	}
	return dst
}

// announcePeer tells the topic's earlier peers that c came, or those who listen for it that c went.
func (h *Hub) announcePeer(c *Client, sub *subscription, joined bool) {
	if c.kind.role == Listed {
		h.tellPeers(c.runsOn(), sub.Name().Text, c.id, joined, sub)
	}
}

// RelayPresence is announcePeer for a peer on another node.
func (h *Hub) RelayPresence(topic string, id uint64, joined bool) {
	h.tellPeers(nil, topic, id, joined)
}

func (h *Hub) tellPeers(from *loop.Loop, topic string, id uint64, joined bool, before ...*subscription) {
	if !joined {
		h.tellListeners(from, topic, Identity{ID: id}, peerLeft)
		return
	}
	local := h.localOf(from)
	local.announcement = Publication{Topic: bytesOf(topic), Sender: Identity{ID: id}, event: peerJoined}
	local.audiences, local.announcement.fanOut = h.peerAudience(local.audiences[:0], topic, before...)
	local.announcement.Delay = h.Rules().For(topic).BatchDelay
	h.dispatch(from, &local.announcement, local.audiences)
}

// tooBusyToAnnounce reports whether a loop is too far behind to be told that c has come.
func (h *Hub) tooBusyToAnnounce(c *Client, name shard.Name) bool {
	local := h.localOf(c.runsOn())
	told := local.audiences[:0]
	if c.kind.role == Listed {
		told, _ = h.peerAudience(told, name.Text)
	}
	if c.memberOf(name) != nil {
		told, _ = h.listeners.Audience(told, bytesOf(name.Text))
	}
	return slices.ContainsFunc(told, func(a audience) bool {
		l := h.server.Loops[loopOf(a)]
		return l != c.runsOn() && l.Full()
	})
}

func (h *Hub) sendToPeer(from *loop.Loop, p *Publication, id uint64, later Later) error {
	to := h.findPeer(p.Topic, id)
	switch {
	case to == nil && h.Cluster != nil:
		ask, err := h.Cluster.Direct(p, id)
		if ask != nil {
			ask(later()) // passing later itself would put every caller's on the heap
		}
		return err
	case to == nil:
		return ErrNoSuchPeer
	case to.conn.Loop() == from:
		h.Send(to, p)
		return nil
	}
	err := h.roomIn(to.conn.Loop(), p.Account)
	if err == nil {
		h.dispatchToPeer(from, p, to)
	}
	return err
}

func (h *Hub) findPeer(topic []byte, id uint64) *Client {
	if c, ok := h.table.Find(topic, id); ok && c.kind.role == Listed {
		return c
	}
	return nil
}
