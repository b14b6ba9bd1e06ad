package main

import (
	"context"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway"
)

func init() { register("serve", "Run the gateway.", &serveCmd{}) }

type serveCmd struct {
	Listen  []string `help:"Public address." placeholder:"[PROTOCOL=]ADDR"`
	Admin   string   `help:"Admin address, or off."`
	DataDir string   `help:"Where the embedded store keeps its files."`
	Fsync   string   `help:"always or interval."`
	NatsURL string   `help:"Join a cluster on this NATS."`
	Loops   int      `help:"Event loops."`
	Flush   string   `help:"auto, uring or write."`
}

func (c *serveCmd) Run(ctx context.Context) error {
	g, err := gateway.New(gateway.Config{
		Listen: c.Listen, Admin: c.Admin, DataDir: c.DataDir, Fsync: c.Fsync,
		NATS: gateway.NATSConfig{URL: c.NatsURL}, Loops: c.Loops, Flush: c.Flush,
	})
	if err != nil {
		return err
	}
	go func() {
		<-g.Ready()
		for _, l := range g.Listeners() {
			switch l.Protocol {
			case "":
				fmt.Printf("  signalling  ws://%s/signal\n", l.Addr)
			case "admin":
				fmt.Printf("  metrics     http://%s/metrics\n", l.Addr)
			}
		}
		fmt.Println("Signalbox is ready.")
	}()
	return g.Run(ctx)
}
