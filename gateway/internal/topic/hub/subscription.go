package hub

import (
	"errors"
	"net/http"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/shard"
)

// A subscription is a seat in the table. It begins reserved: other nodes and engines hear of the interest, and nothing
// is delivered. It goes live when it has waited for them and has caught up.
type subscription = shard.Seat[*Client]

// Flags is a subscription's options and state. Delivery sees them.
type Flags = shard.Flags

// The options.
const (
	// NoEcho keeps the client's own publications from it.
	NoEcho Flags = 1 << iota
	// Members asks for the members that join and leave a presence topic, the client's own join first.
	Members
	// PeerLeaves asks for the peers that leave.
	PeerLeaves
	// Wildcard makes patterns a client's. They get only the topics whose rule has wildcards, and that the grant allows.
	Wildcard

	undecided // Subscribe has not answered yet
	cancelled // it ended before it went live
)

func live(sub *subscription) bool { return !sub.Reserved() }

func catchingUp(sub *subscription) bool { return sub.Reserved() && sub.Flags&undecided == 0 }

// ErrClosed is for a subscription by a client that has gone.
var ErrClosed = errors.New("the subscriber is closed")

var errUndecided = WithStatus(http.StatusServiceUnavailable, errors.New("an earlier request for the same subscription is still waiting"))

// reserve returns new subscriptions to those of names that c lacks, or makes none. c may then have at most most.
func (h *Hub) reserve(c *Client, names []shard.Name, o SubscribeOptions, most int) (subs []*subscription, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.ContainsFunc(names, c.awaits) {
		return nil, errUndecided
	}
	for _, name := range names {
		if c.subscriptions.Get(name) != nil {
			continue
		}
		var sub *subscription
		err = h.roomToReserve(c, len(subs), most)
		if err == nil {
			sub, err = h.seat(c, name, o)
		}
		if err != nil {
			h.remove(c, subs)
			return nil, err
		}
		c.subscriptions.Add(sub)
		subs = append(subs, sub)
	}
	return subs, nil
}

// roomToReserve checks the limits for one more subscription. The node's total has only live ones, and so lacks the
// earlier ones of the same request.
func (h *Hub) roomToReserve(c *Client, earlier, most int) error {
	switch {
	case c.stage == closed:
		return ErrClosed
	case c.subscriptions.Len() >= most:
		return h.limits.Subscriptions.Refuse()
	case int(h.subscriptions.Load())+earlier >= h.limits.TotalSubscriptions.Max:
		return h.limits.TotalSubscriptions.Refuse()
	}
	if h.Cluster != nil {
		return h.Cluster.RoomToJoin()
	}
	return nil
}

// goLive starts delivery to those of subs that still wait for it.
func (r *request) goLive(subs []*subscription) error {
	h, c, share := r.hub, r.client, r.share()
	c.mu.Lock()
	defer c.mu.Unlock()
	h.reviewMemberships(c)
	defer h.reviewMemberships(c) // new rules may have passed over a seat that was not taken yet
	for _, sub := range subs {
		if sub.Flags&cancelled != 0 || !sub.Reserved() {
			continue
		}
		name := sub.Name()
		if err := h.roomToGoLive(c, name, share); err != nil {
			return err
		}
		r.takeSeat(sub)
		h.count(c, 1)
		h.tellCluster(c, name.Text, true)
		h.listen(c, sub)
		h.announceMember(c, name, true)
		h.announcePeer(c, sub, true)
	}
	return nil
}

func (h *Hub) roomToGoLive(c *Client, name shard.Name, share *limit.Account) error {
	own, total := h.limits.Subscriptions.Max, h.limits.TotalSubscriptions
	if err := share.Check(limit.Subscriptions, 1, total.Max); err != nil {
		return err
	}
	switch {
	case c.subscriptions.Len() > own && c.countSubscriptions(live) >= own:
		return h.limits.Subscriptions.Refuse()
	case int(h.subscriptions.Load()) >= total.Max:
		return total.Refuse()
	case h.tooBusyToAnnounce(c, name):
		return h.limits.QueueBytes.Refuse()
	case h.Cluster != nil:
		return h.Cluster.RoomToJoin()
	}
	return nil
}

// count adds n live subscriptions to the node's total and to the user's.
func (h *Hub) count(c *Client, n int) {
	h.subscriptions.Add(int64(n))
	if c.runsOn() != nil {
		c.conn.CountSubscriptions(n)
	} else {
		c.Account().Add(limit.Subscriptions, n)
	}
}

// Unsubscribe removes name, if c has it.
func (h *Hub) Unsubscribe(c *Client, name shard.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if sub := c.subscriptions.Get(name); sub != nil {
		h.remove(c, []*subscription{sub})
	}
}

// Close removes all of c's subscriptions and refuses later ones.
func (h *Hub) Close(c *Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stage = closed
	for sub := range c.subscriptions.All {
		h.leave(c, sub)
	}
	c.subscriptions = shard.Seats[*Client]{}
}

// cancel ends those of subs that c still has.
func (h *Hub) cancel(c *Client, subs []*subscription) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h.remove(c, subs)
}

// remove is cancel for a caller that holds c.mu.
func (h *Hub) remove(c *Client, subs []*subscription) {
	for _, sub := range subs {
		if c.subscriptions.Get(sub.Name()) == sub {
			c.subscriptions.Remove(sub)
			h.leave(c, sub)
		}
	}
}

func (h *Hub) leave(c *Client, sub *subscription) {
	if sub.Reserved() {
		sub.Flags |= cancelled
		h.unseat(sub)
		return
	}
	name := sub.Name()
	h.stopListening(c, name)
	h.tellCluster(c, name.Text, false)
	h.announceMember(c, name, false)
	h.unseat(sub)
	h.dropValues(c, sub)
	h.count(c, -1)
	h.announcePeer(c, sub, false)
}
