package loop

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// tab is what a connection has on its user's account, besides itself.
type tab struct {
	account       *limit.Account
	subscriptions int
}

// tab returns nil for a connection that counts for no user.
func (c *Conn) tab() *tab {
	tabs := c.loop.tabs
	if int(c.slot) >= len(tabs) || c.phase == phaseClosed || tabs[c.slot].account == nil {
		return nil
	}
	return &tabs[c.slot]
}

// Account returns the account that c counts on, which may be nil.
func (c *Conn) Account() *limit.Account {
	if t := c.tab(); t != nil {
		return t.account
	}
	return nil
}

// Claim counts c for the grant's user, until it closes or its next request begins. A connection
// that shows several users' tokens counts for the first. After an error the caller closes c.
func (c *Conn) Claim(grant *auth.Grant) error {
	subject := grant.Subject()
	if subject == "" || grant.Admin() || !c.Open() || c.tab() != nil {
		return nil
	}
	l, limits := c.loop, c.loop.server.Limits
	account, err := limits.Users.Take(subject, limit.Connections, 1, limits.Connections.Max)
	if err != nil {
		c.marks |= hangUp // or refused connections would fill the pool while they linger
		return err
	}
	l.tabs = append(l.tabs, make([]tab, len(l.conns)-len(l.tabs))...)
	l.tabs[c.slot].account = account
	return nil
}

// unclaim undoes Claim for the connection in a slot.
func (l *Loop) unclaim(slot int32) {
	if int(slot) >= len(l.tabs) {
		return
	}
	t := l.tabs[slot]
	l.tabs[slot] = tab{}
	t.account.Add(limit.Subscriptions, -t.subscriptions)
	t.account.Add(limit.Connections, -1)
}

// removeTab keeps l.tabs in step with l.conns, whose last connection is about to move to slot.
func (l *Loop) removeTab(slot int32) {
	l.unclaim(slot)
	if last := len(l.conns) - 1; last < len(l.tabs) {
		l.tabs[slot], l.tabs[last] = l.tabs[last], tab{}
		l.tabs = l.tabs[:last]
	}
}

// HalfFull reports whether the task queue is at half its limit. Any goroutine may call it.
func (l *Loop) HalfFull() bool {
	return l.tasks.weight.Load() > int64(l.server.Limits.QueueBytes.Max/2)
}

// CheckSubscriptions refuses n more subscriptions if c's user has no room for them.
func (c *Conn) CheckSubscriptions(n int) error {
	return c.Account().Check(limit.Subscriptions, n, c.loop.server.Limits.TotalSubscriptions.Max)
}

// CountSubscriptions adds n to those of c's user, or gives back -n. Closing gives back the rest.
func (c *Conn) CountSubscriptions(n int) {
	if t := c.tab(); t != nil {
		n = max(n, -t.subscriptions) // some may be from before Claim
		t.subscriptions += n
		t.account.Add(limit.Subscriptions, n)
	}
}
