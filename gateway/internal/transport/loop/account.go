package loop

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// tab is what a connection whose token has a subject keeps in Loop.tabs. Other
// connections have none, and no field for one.
type tab struct {
	account       *limit.Account // see Claim
	subscriptions int            // on that account

	first identity // see Identify
	// further is by subject, for a connection whose messages carry several users' tokens.
	further map[string]*identity
}

func (c *Conn) openTab() *tab {
	if c.loop.tabs[c] == nil {
		c.loop.tabs[c] = new(tab)
	}
	return c.loop.tabs[c]
}

// Account returns the account that c counts on, which may be nil.
func (c *Conn) Account() *limit.Account {
	if t := c.loop.tabs[c]; t != nil {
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
	if t := c.loop.tabs[c]; t != nil {
		c.forgetUsers()
		t.account.Add(limit.Subscriptions, -t.subscriptions)
		t.account.Add(limit.Connections, -1)
		delete(c.loop.tabs, c)
	}
}

// CheckSubscriptions refuses n more subscriptions if c's user has no room for them.
func (c *Conn) CheckSubscriptions(n int) error {
	return c.Account().Check(limit.Subscriptions, n, c.loop.server.Limits.TotalSubscriptions.Max)
}

// CountSubscriptions adds n to those of c's user, or gives back -n. Closing gives back the rest.
func (c *Conn) CountSubscriptions(n int) {
	if t := c.loop.tabs[c]; t != nil && t.account != nil {
		n = max(n, -t.subscriptions) // some may be from before Claim
		t.subscriptions += n
		t.account.Add(limit.Subscriptions, n)
	}
}
