// Command signalbox runs the gateway and its tools.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

// command is a sub-command's flags and what it does with them.
type command interface {
	Run(ctx context.Context) error
}

var commands []kong.Option

func register(name, help string, c command) {
	commands = append(commands, kong.DynamicCommand(name, help, "", c))
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	options := append(commands, kong.Name("signalbox"), kong.DefaultEnvars("SIGNALBOX"), kong.BindTo(ctx, (*context.Context)(nil)))
	if err := kong.Parse(&struct{}{}, options...).Run(); err != nil {
		fmt.Fprintln(os.Stderr, "signalbox:", err)
		os.Exit(1)
	}
}
