package loop

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// tab is what a connection whose token has a subject keeps in Loop.tabs. Other
// connections have none, and no field for one. It fills a size class of 48 bytes.
type tab struct {
	account       *limit.Account // see Claim
	subscriptions int            // on that account
	first         identity       // see Identify
}

// tab returns nil if c has none. The slot of a closed connection may be another's.
func (c *Conn) tab() *tab {
	if int(c.slot) >= len(c.loop.tabs) || c.phase == phaseClosed {
		return nil
	}
	return c.loop.tabs[c.slot]
}

func (c *Conn) openTab() *tab {
	if l := c.loop; c.tab() == nil {
		l.tabs = append(l.tabs, make([]*tab, len(l.conns)-len(l.tabs))...)
		l.tabs[c.slot] = new(tab)
	}
	return c.tab()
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
	subject, limits := grant.Subject(), c.loop.server.Limits
	if subject == "" || grant.Admin() || !c.Open() || c.Account() != nil {
		return nil
	}
	account, err := limits.Users.Take(subject, limit.Connections, 1, limits.Connections.Max)
	if err != nil {
		c.marks |= hangUp // or refused connections would fill the pool while they linger
		return err
	}
	c.openTab().account = account
	return nil
}

// closeTab undoes Identify and Claim.
func (c *Conn) closeTab() {
	if t := c.tab(); t != nil {
		c.forgetUsers()
		t.account.Add(limit.Subscriptions, -t.subscriptions)
		t.account.Add(limit.Connections, -1)
		c.loop.tabs[c.slot] = nil
	}
}

// CheckSubscriptions refuses n more subscriptions if c's user has no room for them.
func (c *Conn) CheckSubscriptions(n int) error {
	return c.Account().Check(limit.Subscriptions, n, c.loop.server.Limits.TotalSubscriptions.Max)
}

// CountSubscriptions adds n to those of c's user, or gives back -n. Closing gives back the rest.
func (c *Conn) CountSubscriptions(n int) {
	if t := c.tab(); t != nil && t.account != nil {
		n = max(n, -t.subscriptions) // some may be from before Claim
		t.subscriptions += n
		t.account.Add(limit.Subscriptions, n)
	}
}
