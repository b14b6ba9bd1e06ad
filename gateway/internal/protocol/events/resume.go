package events

import (
	"cmp"
	"errors"
	"slices"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// pageBytes is how much of what a stream has missed is sent between looks at its socket.
const pageBytes = 64 << 10

// startOf returns where a request wants its history topics to begin. An EventSource
// keeps its URL when it reconnects, so the id that it adds outranks the page's own parameters.
func startOf(x *web.Exchange) (start history.Start, err error) {
	saved, _ := x.Query("last_event_id")
	if id := cmp.Or(x.LastEventID(), saved); id != "" {
		// An id that cannot be read is of no history, like the zero mark, and gets a gap.
		origin, serial, _ := sse.ParsePairID(id)
		start.After = &history.Mark{Origin: origin, Serial: serial}
	}
	if last, given := x.Query("last"); given {
		start.Last, err = strconv.Atoi(last)
		if err != nil || start.Last < 0 {
			return start, errors.New("last must be a number of publications, 0 or more")
		}
	}
	return start, nil
}

// catchUp is the state of a feed that is still sending what its client has missed.
type catchUp struct {
	cursor  *history.Cursor
	names   []shard.Name // those that the feed subscribes to when it has caught up
	release func()       // ends the hub's Watch
}

// historyFeed is a feed with history topics. Other feeds do without its field.
type historyFeed struct {
	feed
	behind *catchUp // nil once the feed is live
}

// open subscribes to the topics that have no history at once, and starts on the others.
func (f *historyFeed) open(names []shard.Name, cursor *history.Cursor, release func()) {
	f.behind = &catchUp{cursor: cursor, release: release}
	var plain []shard.Name
	for _, name := range names {
		if name.Pattern || f.hub.Keeps(name) {
			f.behind.names = append(f.behind.names, name)
		} else {
			plain = append(plain, name)
		}
	}
	if f.subscribe(plain) == nil {
		f.Drained()
	}
}

// Drained sends missed publications at the pace of the socket, and then goes live.
func (f *historyFeed) Drained() {
	conn := f.client.Conn()
	for f.behind != nil && !conn.Congested() {
		page, err := f.behind.cursor.Next(pageBytes, func() error { return f.hub.Subscribe(&f.client, f.behind.names...) })
		if err != nil {
			f.fail(err)
			return
		}
		l := conn.Loop()
		for _, topic := range page.Gaps {
			conn.Queue(l.Raw(appendGap(l.Scratch(), "topic", topic)))
		}
		for _, name := range f.behind.names {
			if page.PatternGap && name.Pattern {
				conn.Queue(l.Raw(appendGap(l.Scratch(), "pattern", name.Text)))
			}
		}
		for i := range page.Publications {
			conn.Queue(l.Raw(page.Publications[i].Append(l.Scratch(), hub.Events)))
		}
		if page.Live {
			// This lets a client resume that has had no publication yet.
			conn.Write(sse.AppendPosition(sse.AppendPairID(l.Scratch(), page.At.Origin, page.At.Serial)))
			f.stopCatchingUp()
		}
	}
}

func appendGap(dst []byte, member, name string) []byte {
	return sse.AppendEvent(dst, "gap", append(jsonscan.AppendString([]byte(`{"`+member+`":`), name), '}'))
}

func (f *historyFeed) stopCatchingUp() {
	if f.behind != nil {
		f.behind.release()
		f.behind = nil
	}
}

func (f *historyFeed) Closed() {
	f.stopCatchingUp()
	f.feed.Closed()
}

// Subscriptions implements loop.Subscriber.
func (f *historyFeed) Subscriptions() []string {
	topics := f.feed.Subscriptions()
	if f.behind != nil {
		for _, name := range f.behind.names {
			topics = append(topics, name.Text)
		}
		slices.Sort(topics)
	}
	return slices.Compact(topics)
}

// EndSubscription implements loop.Subscriber.
func (f *historyFeed) EndSubscription(topic string) {
	pending := 0
	if b := f.behind; b != nil {
		b.cursor.Remove(topic)
		b.names = slices.DeleteFunc(b.names, func(name shard.Name) bool { return name == shard.Name{Text: topic} })
		pending = len(b.names)
	}
	f.end(topic, pending)
}
