package icepeak

import (
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// single is a socket to the one path in its URL.
type single struct {
	subscriber
	sub subscription
}

func (s *Server) acceptSingle(h web.Handshake) {
	keys, grant, status, err := s.admit(string(h.Path), h.Token(), (*auth.Grant).CanRead)
	if err == nil {
		status, err = http.StatusServiceUnavailable, s.checkRoom(weigh(keys))
	}
	if err != nil {
		h.Reject(status, err)
		return
	}
	c := &single{subscriber: s.subscriber(h.Conn)}
	c.bare, c.sub.owner, h.Grant = true, &c.subscriber, grant
	if h.Accept(s.endpoint, c) {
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
	if c.stopSending(); c.sub.watch != nil {
		c.feed.remove(&c.sub)
	}
}
