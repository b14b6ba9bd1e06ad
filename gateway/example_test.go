package gateway_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/http"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// An echo server, with a client to try it.
func ExampleGateway_HandleSocket_echo() {
	g := newGateway()
	check(g.HandleSocket("/echo", func(c *gateway.Client, _ *http.Request) gateway.Handler {
		return gateway.Handler{Message: func(data []byte, binary bool) {
			if binary {
				_ = c.SendBinary(data)
			} else {
				_ = c.Send(data)
			}
		}}
	}))
	url, stop := run(g)
	defer stop()

	client := dial(url + "/echo")
	defer client.CloseNow()
	say(client, "hello")
	fmt.Println(hear(client))
	// Output: hello
}

// A chat room. Packet, signalling and SSE clients can follow it as the topic "chat".
func ExampleGateway_HandleSocket_chat() {
	g := newGateway()
	check(g.HandleSocket("/chat", func(c *gateway.Client, r *http.Request) gateway.Handler {
		name := r.URL.Query().Get("name")
		// With no callback, publications go straight to the connection.
		if c.Subscribe("chat", nil) != nil {
			c.Close()
		}
		_ = c.Publish("chat", []byte(name+" is here"))
		return gateway.Handler{
			Message: func(text []byte, _ bool) { _ = c.Publish("chat", fmt.Appendf(nil, "%s: %s", name, text)) },
			Close:   func() { _ = c.Publish("chat", []byte(name+" has left")) },
		}
	}))
	url, stop := run(g)
	defer stop()

	first := dial(url + "/chat?name=first")
	defer first.CloseNow()
	fmt.Println(hear(first))
	second := dial(url + "/chat?name=second")
	say(second, "hello")
	fmt.Println(hear(first))
	fmt.Println(hear(first))
	_ = second.CloseNow()
	fmt.Println(hear(first))
	// Output:
	// first is here
	// second is here
	// second: hello
	// second has left
}

func newGateway() *gateway.Gateway {
	g, err := gateway.New(gateway.Config{
		Listen: []string{"127.0.0.1:0"}, Admin: "off",
		Protocols: []string{"peers", "signal", "events"}, // none of which writes to disk
		Logger:    slog.New(slog.DiscardHandler),
	})
	check(err)
	return g
}

func run(g *gateway.Gateway) (url string, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		check(g.Run(ctx))
	}()
	<-g.Ready()
	return "ws://" + g.Listeners()[0].Addr, func() { cancel(); <-stopped }
}

func dial(url string) *websocket.Conn {
	conn, _, err := websocket.Dial(context.Background(), url, nil) //nolint:bodyclose // Dial owns the body
	check(err)
	return conn
}

func say(conn *websocket.Conn, text string) {
	check(conn.Write(context.Background(), websocket.MessageText, []byte(text)))
}

func hear(conn *websocket.Conn) string {
	_, text, err := conn.Read(context.Background())
	check(err)
	return string(text)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
