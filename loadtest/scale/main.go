// Command scale checks that a gateway holds up at size: that a cluster delivers one broadcast to 100,000
// connections, and that costs stay flat as connections and subscriptions grow.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

func main() {
	var commands struct {
		Fleet     fleetCmd     `cmd:"" help:"Broadcast to the connections of several gateways on one NATS server."`
		Flat      flatCmd      `cmd:"" help:"Measure costs at growing numbers of connections, subscriptions and loops."`
		Generator generatorCmd `cmd:"" hidden:""`
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	cli := kong.Parse(&commands, kong.Name("scale"), kong.BindTo(ctx, (*context.Context)(nil)))
	err := cli.Run()
	stop()
	cli.FatalIfErrorf(err)
}
