package hub

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// EndSubscription unsubscribes c from topic on the server's own decision, and
// tells c so in its protocol. It runs on c's loop, and does nothing if c does
// not subscribe to topic.
func (h *Hub) EndSubscription(c *Client, topic string) {
	if !c.Subscribed([]byte(topic)) {
		return
	}
	h.Unsubscribe(c, shard.Name{Text: topic})
	cause := loop.SubscriptionEnded(topic)
	switch c.kind {
	case Packets:
		// The packet has no "src", which would make it another peer's leaving.
		members := jsonscan.Members{
			{Raw: fmt.Appendf(nil, `"type":%d`, packet.Unsubscribe)},
			{Raw: jsonscan.AppendString([]byte(`"topic":`), topic)},
		}
		c.conn.Send(packet.AppendError(nil, members, cause))
	case Signals:
		c.conn.Send(signal.AppendError(nil, cause))
	case Events:
		if c.conn.Write(sse.AppendError(nil, cause.Error())); len(c.Topics()) == 0 {
			c.conn.Close(loop.Normal)
		}
	default: // a Centrifuge session says it itself, and an embedder's client has no protocol to say it in
	}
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
