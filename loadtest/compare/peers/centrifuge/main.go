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
	delay := flag.Duration("batch-delay", 0, "collect a connection's publications for this long, and write them together")
	cert := flag.String("tls-cert", "", "serve TLS with this PEM certificate")
	key := flag.String("tls-key", "", "the key of --tls-cert")
	flag.Parse()
	log.Fatal(serve(*history, *delay, *cert, *key))
}

func serve(history bool, delay time.Duration, cert, key string) error {
	node, err := startNode(history, delay)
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

func startNode(history bool, delay time.Duration) (*centrifuge.Node, error) {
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
		// One write may carry all that is queued, where the default is 16 messages. Of the library's ways to batch,
		// WriteDelay costs half as much in ticker as GetChannelBatchConfig, and the same with WriteWithTimer.
		return centrifuge.ConnectReply{Credentials: &centrifuge.Credentials{}, MaxMessagesInFrame: -1, WriteDelay: delay}, nil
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
