package seed

import (
	"errors"
	"sync/atomic"

	"github.com/gobwas/ws"

	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// feed brings one queue's new messages to its subscriptions on one loop, as one task a message however many they
// are. It exists only while there are any.
type feed struct {
	handler *Handler
	loop    *loop.Loop
	queue   string
	watch   *queues.Watch
	// skipped is the queue's length after the last message that the loop's task queue had no room for, or 0.
	skipped atomic.Uint64

	subscriptions map[*subscription]struct{} // owned by the loop
}

func (h *Handler) feed(l *loop.Loop, queue string) *feed {
	if h.feeds[l.Index()] == nil {
		h.feeds[l.Index()] = map[string]*feed{}
	}
	feeds := h.feeds[l.Index()]
	if feeds[queue] == nil {
		f := &feed{handler: h, loop: l, queue: queue, subscriptions: map[*subscription]struct{}{}}
		f.watch = h.Queues.Watch(queue, f.post, func(cause error) {
			l.Post(loop.Func(func(*loop.Loop) { f.end(cause) }), 0)
		})
		feeds[queue] = f
	}
	return feeds[queue]
}

func (f *feed) leave(sub *subscription) {
	delete(f.subscriptions, sub)
	if len(f.subscriptions) > 0 {
		return
	}
	f.watch.Stop()
	feeds := &f.handler.feeds[f.loop.Index()]
	delete(*feeds, f.queue)
	if len(*feeds) == 0 {
		*feeds = nil // a map never shrinks
	}
}

// post runs on the store's goroutine.
func (f *feed) post(m *queues.Message) {
	switch {
	case !f.loop.Full():
		f.loop.Post(loop.Func(func(*loop.Loop) { f.deliver(m) }), len(m.Body))
	case f.skipped.Swap(m.Nonce+1) == 0:
		f.loop.Post(loop.Func(func(*loop.Loop) { f.grow(f.skipped.Swap(0)) }), 0)
	}
}

func (f *feed) deliver(m *queues.Message) {
	var plain, deflated loop.Span // each built once, and shared
	for sub := range f.subscriptions {
		switch conn := sub.pipeline.session.conn; {
		case !sub.wants(m):
		case sub.pipeline.url != "":
			sub.send(m)
		default:
			span := &plain
			if conn.Deflate() {
				span = &deflated
			}
			if span.Empty() {
				*span = f.loop.Frame(ws.OpText, wire.AppendNew(f.loop.Scratch(), m.Body), conn.Deflate())
			}
			conn.Queue(*span)
			sub.at = m.Next()
		}
		sub.grow(m.Nonce + 1)
	}
}

// end deals with subscriptions whose places in the queue no longer exist.
func (f *feed) end(cause error) {
	f.skipped.Store(0)
	for sub := range f.subscriptions {
		if errors.Is(cause, queues.ErrDeleted) {
			sub.deleted()
		} else { // it may concern any queue, so the client starts over
			sub.pipeline.session.conn.Close(loop.Reason{Code: 1011, Label: "store", Text: cause.Error()})
		}
	}
}

func (f *feed) grow(length uint64) {
	for sub := range f.subscriptions {
		sub.grow(length)
	}
}
