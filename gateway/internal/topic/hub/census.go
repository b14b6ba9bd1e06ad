package hub

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/shard"
)

// Census describes a topic's subscribers.
type Census struct {
	// Peers is the ids of the packet subscribers on all nodes, sorted.
	Peers []uint64
	// Clients counts the signalling subscribers on all nodes, and Others the
	// remaining subscribers on this node.
	Clients, Others int
	// Members is those on all nodes, by id. Only a presence topic has any.
	Members []Identity
}

// Census describes topic. In a cluster it blocks while the other nodes are asked.
func (h *Hub) Census(topic string) (census Census, err error) {
	if h.Cluster != nil { // a node knows the members only of topics that it subscribes to
		release, err := h.Watch(shard.Name{Text: topic})
		if err != nil {
			return census, err
		}
		defer release()
		h.Sync()
	}
	name := []byte(topic)
	audiences, counts := h.table.Audience(nil, name)
	census.Peers, census.Clients = h.appendPeers([]uint64{}, audiences, name), h.clients(name, counts)
	slices.Sort(census.Peers)
	for _, a := range audiences {
		a.Each(func(c *Client) {
			if c.Class() == classOther && !c.isWatcher() {
				census.Others++
			}
		})
	}
	if h.HasPresence(topic) {
		census.Members = h.members(audiences, topic)
	}
	return census, nil
}
