package hub

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// EndSubscription unsubscribes a packet or signalling client from topic on the
// server's own decision, and tells it so in its protocol. It runs on c's loop,
// and does nothing if c does not subscribe to topic.
func (h *Hub) EndSubscription(c *Client, topic string) {
	if !c.Subscribed([]byte(topic)) {
		return
	}
	h.Unsubscribe(c, shard.Name{Text: topic})
	cause := loop.SubscriptionEnded(topic)
	if c.kind == Signals {
		c.conn.Send(signal.AppendError(nil, cause))
		return
	}
	// The packet has no "src", which would make it another peer's leaving.
	members := jsonscan.Members{
		{Raw: fmt.Appendf(nil, `"type":%d`, packet.Unsubscribe)},
		{Raw: jsonscan.AppendString([]byte(`"topic":`), topic)},
	}
	c.conn.Send(packet.AppendError(nil, members, cause))
}

// interrupt tells c that it may have missed publications. A connection is
// closed, so that its client starts over.
func (c *Client) interrupt() {
	if c.conn == nil {
		c.extra.Gap()
	} else {
		c.conn.Post(func() { c.conn.Close(loop.Resync) })
	}
}
