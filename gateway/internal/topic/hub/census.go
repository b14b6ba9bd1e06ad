package hub

import (
	"cmp"
	"context"
	"slices"
)

// Census describes a topic's subscribers.
type Census struct {
	// Peers is the ids of the Listed subscribers on all nodes, sorted.
	Peers []uint64
	// Counted is the number of Counted subscribers on all nodes, and Unlisted that of the others on this node.
	Counted, Unlisted int
	// Members is those on all nodes, by id. It is nil unless the topic has presence.
	Members []Identity
}

// Census describes topic to c. In a cluster it blocks while the other nodes are asked, so it never runs on a loop.
func (h *Hub) Census(c *Client, topic string) (census Census, err error) {
	if err := h.MayRead(c, topic); err != nil {
		return census, err
	}
	if h.Cluster != nil { // a node knows the members only of topics that it has a seat in
		visitor := h.NewCallback(nil)
		defer visitor.Close()
		if _, err := h.SubscribeAndWait(context.Background(), &visitor.Client, Names(topic), SubscribeOptions{Paused: true}); err != nil {
			return census, err
		}
	}
	audiences, counts := h.table.Audience(nil, bytesOf(topic))
	census.Peers = h.appendPeers([]uint64{}, audiences, topic)
	slices.Sort(census.Peers)
	census.Counted, census.Unlisted = h.counted(bytesOf(topic), counts), int(counts[Unlisted])
	if h.HasPresence(topic) {
		census.Members = h.members(audiences, topic)
	}
	return census, nil
}

func (h *Hub) members(audiences []audience, topic string) []Identity {
	members := []Identity{}
	for _, a := range audiences {
		a.Each(func(sub *subscription) {
			if who := sub.Member.extras().membership.Load(); who != nil {
				members = append(members, who.Identity)
			}
		})
	}
	members = h.appendRemote(members, topic)
	slices.SortFunc(members, func(a, b Identity) int { return cmp.Compare(a.ID, b.ID) })
	// A polling subscriber is on two nodes while its mailbox moves.
	return slices.CompactFunc(members, func(a, b Identity) bool { return a.ID == b.ID })
}
