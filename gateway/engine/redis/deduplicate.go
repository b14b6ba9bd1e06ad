package redis

import "github.com/redis/rueidis"

// deduplicator picks one message for each PUBLISH. Redis sends a copy for the channel
// and one for each matching pattern, all in a row; so a message is a copy if it
// equals the one before and comes by a subscription that has not yet had it.
type deduplicator struct {
	channel, message string
	by               map[string]bool // patterns; "" is the channel itself
}

func (c *deduplicator) first(m rueidis.PubSubMessage) bool {
	// Redis sends the channel's own copy before those of the patterns.
	first := m.Pattern == "" || m.Channel != c.channel || m.Message != c.message || c.by[m.Pattern] || len(c.by) == 0
	if first {
		c.channel, c.message = m.Channel, m.Message
		clear(c.by)
	}
	c.by[m.Pattern] = true
	return first
}
