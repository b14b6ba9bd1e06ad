package hub

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// ErrNoWildcards is for a client's pattern that the rules leave nothing to match.
var ErrNoWildcards = errors.New("the pattern matches no topic whose rule has wildcards")

// wildcard is what one Wildcard subscription may get. A change replaces it whole, so any goroutine may read it.
type wildcard struct {
	grant    *auth.Grant
	account  *limit.Account
	excluded map[string]struct{}
}

// mayMatch is MaySubscribe for a client's pattern. It only refuses one that could get nothing: each topic is judged
// when it is delivered.
func (h *Hub) mayMatch(c *Client, own *auth.Grant, pattern string) error {
	if err := h.checkName(c, bytesOf(pattern)); err != nil {
		return err
	}
	if err := glob.Check(pattern); err != nil {
		return err
	}
	if !patternGrant(c, own, pattern).CanSubscribeWithin(pattern) {
		return h.forbid("subscribing", pattern)
	}
	if len(h.Rules().WildcardGlobs(pattern)) == 0 {
		return fmt.Errorf("%w: %q", ErrNoWildcards, pattern)
	}
	return nil
}

// patternGrant returns the grant that judges a pattern's topics. A token that names the pattern allows them all.
func patternGrant(c *Client, own *auth.Grant, pattern string) *auth.Grant {
	if own.Channel() != "" && own.Channel() == pattern {
		return nil
	}
	return cmp.Or(own, c.Grant())
}

// mayJoin is MaySubscribe for names with these options.
func (h *Hub) mayJoin(c *Client, names []shard.Name, o SubscribeOptions) (err error) {
	for i, name := range names {
		if name.Pattern && o.Flags&Wildcard != 0 {
			err = h.mayMatch(c, o.Grant, name.Text)
		} else {
			err = h.MaySubscribe(c, o.Grant, names[i:i+1])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Renew judges c's subscription to name again, when c's grant has changed or own is a new one for it. After an error
// the subscription is as it was. It runs on c's loop.
func (h *Hub) Renew(c *Client, own *auth.Grant, name shard.Name) error {
	if err := h.mayJoin(c, []shard.Name{name}, SubscribeOptions{Flags: Wildcard, Grant: own}); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	sub := c.subscriptions.Get(name)
	if w, ok := h.wildcardOf(sub); ok {
		w.grant = patternGrant(c, own, name.Text)
		h.wildcards.Store(sub, w)
	}
	return nil
}

// Exclude keeps topic from c's present patterns, and reports whether any of them would have got it. It runs on c's loop.
func (h *Hub) Exclude(c *Client, topic string) (had bool) {
	full := false
	c.mu.Lock()
	for sub := range c.subscriptions.All {
		w, ok := h.wildcardOf(sub)
		if !ok || !glob.Match(sub.Name().Text, topic) || !h.reaches(sub, topic) {
			continue
		}
		excluded := map[string]struct{}{topic: {}}
		maps.Copy(excluded, w.excluded)
		w.excluded = excluded
		h.wildcards.Store(sub, w)
		had, full = true, full || len(excluded) > h.limits.Subscriptions.Max
	}
	c.mu.Unlock()
	if full {
		c.conn.Close(loop.OverLimit(h.limits.Subscriptions))
	}
	return had
}

func (h *Hub) wildcardOf(sub *subscription) (w wildcard, ok bool) {
	value, _ := h.wildcards.Load(sub)
	w, ok = value.(wildcard)
	return w, ok
}

// reaches reports whether sub may get topic, which its name matches. Any goroutine may call it.
func (h *Hub) reaches(sub *subscription, topic string) bool {
	return !sub.Filtered() || h.Rules().For(topic).Wildcards && h.grants(sub, topic)
}

// grants is reaches for a Wildcard subscription, and a topic that is known to have wildcards.
func (h *Hub) grants(sub *subscription, topic string) bool {
	w, ok := h.wildcardOf(sub)
	_, excluded := w.excluded[topic]
	return ok && !excluded && w.grant.CanSubscribe(topic)
}

// allows reports whether a topic that one of r's patterns matches may be read through them. Any goroutine may call it.
func (r *request) allows(topic string) bool {
	return r.Flags&Wildcard == 0 || slices.ContainsFunc(r.subs, func(sub *subscription) bool {
		name := sub.Name()
		return name.Pattern && glob.Match(name.Text, topic) && r.hub.reaches(sub, topic)
	})
}

// Allows reports whether the client may now be told of a topic that is in one of b's pages.
func (b *Backlog) Allows(topic string) bool { return b.client.Subscribed(topic) || b.allows(topic) }

// patternOf returns the pattern that sub's envelopes name, or "" if they name only the topic.
func (h *Hub) patternOf(sub *subscription) string {
	if h.protocols[sub.Member.kind.index].Matches == nil || !sub.Filtered() {
		return ""
	}
	return sub.Name().Text
}

// toWildcards delivers to the subscribers of one of the clients' patterns.
func (d *delivery) toWildcards(a audience) {
	h, topic := d.hub, view(d.publication.Topic)
	named := delivery{hub: h, loop: d.loop, publication: d.publication}
	a.Each(func(sub *subscription) {
		if !h.grants(sub, topic) {
			return
		}
		if pattern := h.patternOf(sub); pattern != "" {
			named.pattern = pattern
			named.to(sub)
		} else {
			d.to(sub)
		}
	})
}

// seat reserves c's place in name. c.mu is held.
func (h *Hub) seat(c *Client, name shard.Name, o SubscribeOptions) (*subscription, error) {
	table, flags := h.table, o.Flags|undecided
	filtered := name.Pattern && flags&Wildcard != 0
	if filtered {
		table = h.clientPatterns.table
	}
	if name.Pattern && len(table.AudienceOf(name)) == 0 {
		if err := h.limits.Patterns.Check(table.Patterns() + 1); err != nil {
			return nil, err
		}
	}
	if !filtered {
		return table.Reserve(name, c, flags)
	}
	account, err := h.takePattern(c)
	if err != nil {
		return nil, err
	}
	sub, _ := table.Reserve(name, c, flags) // mayMatch has checked the pattern
	h.wildcards.Store(sub, wildcard{grant: patternGrant(c, o.Grant, name.Text), account: account})
	return sub, nil
}

// takePattern counts one more Wildcard subscription on c's user. Each counts, also to a pattern that the node has, since
// each is judged at every publication. A client that is no user has a user's share to itself. c.mu is held.
func (h *Hub) takePattern(c *Client) (*limit.Account, error) {
	users, most := h.limits.Users, h.limits.Patterns.Max
	if grant := c.Grant(); grant.Subject() != "" && !grant.Admin() {
		return users.Take(grant.Subject(), limit.Patterns, 1, most)
	}
	account := users.Unnamed()
	for sub := range c.subscriptions.All {
		if sub.Filtered() {
			w, _ := h.wildcardOf(sub)
			account = w.account
			break
		}
	}
	return account, account.Take(limit.Patterns, 1, most)
}

func (h *Hub) tableOf(sub *subscription) *shard.Table[*Client] {
	if sub.Filtered() {
		return h.clientPatterns.table
	}
	return h.table
}

// unseat undoes seat. c.mu is held.
func (h *Hub) unseat(sub *subscription) {
	h.tableOf(sub).Leave(sub)
	if sub.Filtered() {
		w, _ := h.wildcardOf(sub)
		h.wildcards.Delete(sub)
		w.account.Add(limit.Patterns, -1)
	}
}
