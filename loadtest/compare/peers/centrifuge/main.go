// Command centrifuge serves the centrifuge library, the core of Centrifugo, as a peer of the comparison. Anyone may
// connect, subscribe and publish. It is a module of its own, which keeps the library out of the gateway's go.mod.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/centrifugal/centrifuge"
)

// These equal the gateway's default limits, so that both servers keep the same messages.
const (
	maxBacklogBytes = 4 << 20
	historySize     = 1000
	historyTTL      = 24 * time.Hour
)

const route = "/connection/websocket"

func main() {
	history := flag.Bool("history", false, "keep each channel's publications in memory, and let subscribers recover them")
	cert := flag.String("tls-cert", "", "serve TLS with this PEM certificate")
	key := flag.String("tls-key", "", "the key of --tls-cert")
	flag.Parse()
	log.Fatal(serve(*history, *cert, *key))
}

func serve(history bool, cert, key string) error {
	node, err := startNode(history)
	if err != nil {
		return err
	}
	// The library recommends both options for many connections that are mostly idle.
	http.Handle(route, centrifuge.NewWebsocketHandler(node, centrifuge.WebsocketConfig{
		UseWriteBufferPool: true, ProcessCommandsOffReadLoop: true,
	}))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	if cert != "" {
		fmt.Printf("wss://%s%s\n", listener.Addr(), route)
		return http.ServeTLS(listener, nil, cert, key)
	}
	fmt.Printf("ws://%s%s\n", listener.Addr(), route)
	return http.Serve(listener, nil)
}

func startNode(history bool) (*centrifuge.Node, error) {
	node, err := centrifuge.New(centrifuge.Config{ClientQueueMaxSize: maxBacklogBytes})
	if err != nil {
		return nil, err
	}
	subscribed := centrifuge.SubscribeReply{Options: centrifuge.SubscribeOptions{EnableRecovery: history}}
	var published centrifuge.PublishOptions
	if history {
		published = centrifuge.PublishOptions{HistorySize: historySize, HistoryTTL: historyTTL}
	}
	node.OnConnecting(func(context.Context, centrifuge.ConnectEvent) (centrifuge.ConnectReply, error) {
		// One write may carry all that is queued, where the default is 16 messages. WriteDelay would save more
		// writes, but at the price of latency, which no other server in the comparison pays.
		return centrifuge.ConnectReply{Credentials: &centrifuge.Credentials{}, MaxMessagesInFrame: -1}, nil
	})
	node.OnConnect(func(client *centrifuge.Client) {
		client.OnSubscribe(func(_ centrifuge.SubscribeEvent, reply centrifuge.SubscribeCallback) {
			reply(subscribed, nil)
		})
		client.OnPublish(func(e centrifuge.PublishEvent, reply centrifuge.PublishCallback) {
			options := published
			options.ClientInfo = e.ClientInfo
			reply(centrifuge.PublishReply{Options: options}, nil)
		})
	})
	return node, node.Run()
}
