package events

import (
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// pageBytes is how much of what a stream has missed is sent between looks at its socket.
const pageBytes = 64 << 10

// feed is one stream. Once that has begun, the feed belongs to its connection's loop.
type feed struct {
	hub.Client
	hub     *hub.Hub
	backlog *hub.Backlog // nil once the feed is live
}

func (f *feed) Message([]byte, bool) {}
func (f *feed) Closed()              { f.hub.Close(&f.Client) }

// Drained sends missed publications at the pace of the socket, and then goes live.
func (f *feed) Drained() {
	if f.backlog == nil {
		return
	}
	ended, err := f.backlog.Drain(f.room, f.send, f.Drained)
	if ended {
		f.backlog = nil
	}
	if err != nil {
		f.Conn().Write(sse.AppendError(nil, err.Error()))
		f.Conn().Close(loop.Normal)
	}
}

func (f *feed) room() int {
	if f.Conn().Congested() {
		return 0
	}
	return pageBytes
}

func (f *feed) send(page *hub.Page) {
	conn := f.Conn()
	l := conn.Loop()
	for _, name := range page.Gaps {
		if name.Pattern || f.backlog.Allows(name.Text) {
			conn.Queue(conn.Raw(appendGap(l.Scratch(), name)))
		}
	}
	for i := range page.Publications {
		if p := &page.Publications[i]; f.backlog.Allows(string(p.Topic)) {
			f.hub.Send(&f.Client, p)
		}
	}
	if page.Live { // this lets a client resume that has had no publication yet
		conn.Write(sse.AppendPosition(sse.AppendTextID(l.Scratch(), page.ID)))
	}
}

// EndSubscription implements loop.Subscriber. It ends the stream with its last topic or pattern.
func (f *feed) EndSubscription(topic string) {
	f.hub.Unsubscribe(&f.Client, shard.Name{Text: topic})
	f.hub.Unsubscribe(&f.Client, shard.Name{Text: topic, Pattern: true})
	conn := f.Conn()
	conn.Write(sse.AppendError(nil, loop.SubscriptionEnded(topic).Error()))
	if len(f.Subscriptions()) == 0 {
		conn.Close(loop.Normal)
	}
}

// Exclude implements loop.PatternSubscriber.
func (f *feed) Exclude(topic string) bool { return f.hub.Exclude(&f.Client, topic) }
