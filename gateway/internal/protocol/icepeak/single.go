package icepeak

import (
	"net/http"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// single is a socket to the one path in its URL.
type single struct {
	subscriber
	sub subscription
}

func (s *Server) acceptSingle(h web.Incoming) {
	keys, status, err := s.allow(string(h.Path), h.Grant, (*auth.Grant).CanRead)
	if err == nil {
		status, err = http.StatusServiceUnavailable, s.checkRoom(weigh(keys))
	}
	if err == nil {
		status, err = http.StatusTooManyRequests, h.Conn.CheckSubscriptions(weigh(keys))
	}
	if err != nil {
		h.Reject(status, err)
		return
	}
	c := &single{subscriber: s.subscriber(h.Conn)}
	c.bare, c.sub.owner = true, &c.subscriber
	h.Accept(s.endpoint, c)
	if c.conn.Open() { // its user may have been removed this moment
		c.respondSynced(func() {
			c.feed.add(keys, &c.sub)
			c.sendUpdate(&c.sub, s.latest.Load())
		})
	}
}

// checkRoom fails if this node cannot take more subscriptions of the given weight.
func (s *Server) checkRoom(weight int) error {
	return s.limits.TotalSubscriptions.Check(int(s.subscriptions.Load()) + weight)
}

func (c *single) Message([]byte, bool) {}

func (c *single) Closed() {
	c.stopSending()
	if c.sub.watch != nil {
		c.feed.remove(&c.sub)
	}
}

// Subscriptions implements loop.Subscriber.
func (c *single) Subscriptions() []string {
	if c.sub.watch == nil {
		return nil
	}
	var keys []string
	for w := c.sub.watch; w.parent != nil; w = w.parent {
		keys = append(keys, w.key)
	}
	slices.Reverse(keys)
	return []string{strings.Join(keys, "/")}
}

// EndSubscription closes the socket, which is for that path alone.
func (c *single) EndSubscription(path string) {
	reason := loop.Removed
	reason.Text = loop.SubscriptionEnded(path).Error()
	c.conn.Close(reason)
}
