package gateway_test

import (
	"errors"
	"net/http"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMountedHandlers(t *testing.T) {
	g := gt.New(t, socketsOnly)
	closed := make(chan *gateway.Client, 10)
	open := func(c *gateway.Client, r *http.Request) gateway.Handler {
		room := r.URL.Query().Get("room")
		_ = errors.Join(c.Send([]byte("welcome\nto "+room)), c.Subscribe(room, nil), c.SubscribePattern("r*", nil), c.SubscribePattern("*m", nil))
		return gateway.Handler{
			Message: func(data []byte, binary bool) {
				switch {
				case binary:
					_ = c.SendBinary(data)
				case string(data) == "panic":
					panic("in a handler")
				case string(data) == "bye":
					_ = c.Send([]byte("farewell"))
					c.Close()
				case string(data) == "callback":
					c.UnsubscribePattern("r*")
					c.UnsubscribePattern("*m")
					_ = c.Subscribe(room, func(m gateway.Message) { _ = c.Send(append([]byte("called with "), m.Data...)) })
					_ = c.Send([]byte("done"))
				default:
					_ = c.Publish(room, data)
				}
			},
			Close: func() { closed <- c },
		}
	}
	must(t, g.HandleSocket("/chat", open))
	must(t, g.HandleStream("/chat", open))
	g.Serve()
	if g.HandleSocket("/late", open) == nil {
		t.Error("a handler was mounted on a running gateway")
	}
	expect := func(got, want string) {
		t.Helper()
		if got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}

	a, b, stream := g.Dial("/chat?room=room"), g.Dial("/chat?room=room"), g.Stream("/chat?room=room")
	expect(a.Read(), "welcome\nto room")
	expect(b.Read(), "welcome\nto room")
	expect(stream.Next().Data, "welcome\nto room")
	g.AwaitMetric("signalbox_subscriptions", 9)
	signaller := g.Subscribe("room")

	// Three subscriptions match, and each message arrives once.
	a.Send("one\r\nevent: two")
	signaller.Expect(`{"type":"publish","topic":"room","data":"one\r\nevent: two","clients":1}`)
	signaller.Send(`{"type":"publish","topic":"room","data":"three"}`)
	for _, s := range []*gt.Socket{a, b} {
		expect(s.Read(), "one\r\nevent: two")
		expect(s.Read(), "three")
	}
	expect(stream.Next().Data, "one\nevent: two")
	expect(stream.Next().Data, "three")

	a.SendBinary([]byte{0xff})
	must(t, g.Publish("ram", []byte{0xff}))
	for range 2 {
		if kind, data, err := a.Conn.Read(t.Context()); kind != websocket.MessageBinary || string(data) != "\xff" {
			t.Fatal(kind, data, err)
		}
	}

	b.Read()
	b.Send("panic")
	b.ExpectClose(1011)
	if c := <-closed; !errors.Is(c.Subscribe("t", nil), gateway.ErrClosed) || !errors.Is(c.Send(nil), gateway.ErrClosed) {
		t.Error("a closed client still works")
	}

	a.Send("callback") // replaces the direct subscription
	expect(a.Read(), "done")
	a.Send("four")
	expect(a.Read(), "called with four")
	a.Send("bye")
	expect(a.Read(), "farewell")
	a.ExpectClose(1000)
	stream.Close()
	<-closed
	<-closed
	g.AwaitMetric("signalbox_subscriptions", 1)
}
