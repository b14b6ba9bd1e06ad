package hub

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Rules returns the present rules.
func (h *Hub) Rules() *rules.Set { return h.rules.Load() }

// SetRules replaces the rules. A topic that becomes stored, or stops being so, must be held meanwhile. One goroutine
// calls it at a time, and it blocks while the loops are too busy for the joins and leaves that it causes.
func (h *Hub) SetRules(set *rules.Set) {
	old := h.rules.Swap(set)
	h.clientPatterns.followRules()
	if h.OnRules != nil {
		h.OnRules()
	}
	for _, name := range h.table.Names() {
		if !name.Pattern && old.For(name.Text).Presence != set.For(name.Text).Presence {
			h.reviewMembers(name)
		}
	}
}

// reviewMembers makes a topic's subscribers members, or ends that.
func (h *Hub) reviewMembers(name shard.Name) {
	var clients []*Client
	for _, a := range h.table.AudienceOf(name) {
		a.Each(func(sub *subscription) { clients = append(clients, sub.Member) })
	}
	for _, c := range clients {
		review := func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			h.reviewMemberships(c)
		}
		h.AwaitRoom(context.Background())
		if c.runsOn() != nil {
			c.conn.Post(review)
		} else {
			review()
		}
	}
}

// reviewMemberships brings c's memberships up to the present rules, with a join or a leave for each that changes.
// c.mu is held, on c's loop unless it roams.
func (h *Hub) reviewMemberships(c *Client) {
	now, before := h.Rules(), c.extras().membership.Load()
	var who Identity
	switch {
	case before != nil && before.rules != now:
		who = before.Identity
	case before == nil && c.stage == identified && now.AnyPresence():
		who = Identity{ID: c.id, User: c.Grant().Subject(), Info: c.Grant().Info()}
	default:
		return
	}
	after := &membership{who, now}
	c.ownExtras().membership.Store(after)
	for sub := range c.subscriptions.All {
		name := sub.Name()
		if joined := after.in(name); live(sub) && joined != before.in(name) {
			h.announceIdentity(c, name.Text, who, joined)
			if joined && c.runsOn() != nil {
				h.greetIn(c, sub)
			}
		}
	}
}
