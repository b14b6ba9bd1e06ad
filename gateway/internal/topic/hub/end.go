package hub

import (
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

var errEnded = errors.New("the server has ended the subscription")

// EndSubscription unsubscribes c from topic on the server's own decision, and
// tells c so in its protocol. It runs on c's loop, and does nothing if c does
// not subscribe to topic.
func (h *Hub) EndSubscription(c *Client, topic string) {
	if !c.Subscribed([]byte(topic)) {
		return
	}
	h.Unsubscribe(c, shard.Name{Text: topic})
	cause := fmt.Errorf("%w to %q", errEnded, topic)
	switch c.kind {
	case Packets:
		// The packet has no "src", which would make it another peer's leaving.
		members := jsonscan.Members{
			{Raw: fmt.Appendf(nil, `"type":%d`, packet.Unsubscribe)},
			{Raw: jsonscan.AppendString([]byte(`"topic":`), topic)},
		}
		c.conn.Send(packet.AppendError(nil, members, errEnded))
	case Signals:
		c.conn.Send(signal.AppendError(nil, cause))
	case Centrifuge:
		c.conn.Send(centrifuge.AppendUnsubscribePush(nil, topic, centrifuge.UnsubscribeByServer, errEnded.Error()))
	case Events:
		if c.conn.Write(sse.AppendError(nil, cause.Error())); len(c.Topics()) == 0 {
			c.conn.Close(loop.Normal)
		}
	default: // the embedding program's clients have no protocol to say it in
	}
}

// interrupt tells c that it may have missed publications. A connection is
// closed, so that its client starts over.
func (c *Client) interrupt() {
	if c.conn == nil {
		c.sink.Gap()
	} else {
		c.conn.Post(func() { c.conn.Close(loop.Resync) })
	}
}
