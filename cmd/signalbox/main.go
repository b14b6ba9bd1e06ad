// Command signalbox runs the gateway and its tools. It holds flags, logs,
// signals and exit codes; the work is done by packages gateway and loadtest.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// command is a sub-command's flags and what it does with them.
type command interface {
	Run(ctx context.Context) error
}

// commands is the grammar of the command line. A command's flags are its tagged fields and, if it has
// a Settings method, what that returns. Package settings takes the first command for serve.
type commands struct {
	Serve   serveCmd   `cmd:"" help:"Run the gateway."`
	Backup  backupCmd  `cmd:"" help:"Write all stored data to one file."`
	Bench   benchCmd   `cmd:"" help:"Measure a gateway under load, and check every delivery."`
	Health  healthCmd  `cmd:"" help:"Ask a running gateway whether it is ready, and exit with 0 if so."`
	Restore restoreCmd `cmd:"" help:"Load a backup into an empty store."`
	Token   tokenCmd   `cmd:"" help:"Print a token that grants topics and Icepeak paths."`
	Version versionCmd `cmd:"" help:"Print the version."`
}

func main() {
	crashBySignal()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	resolver := settings.NewResolver(os.Environ())
	c, err := parse(os.Args[1:], resolver, os.Stdout)
	if err != nil {
		exit(exitUsage, err)
	}
	if err := c.Run(ctx); err != nil {
		code := exitFailure
		if _, bad := errors.AsType[usageError](err); bad {
			code = exitUsage
		}
		exit(code, resolver.Locate(err))
	}
}

// usageError is a command's error for a bad setting, which trying again does not cure.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func exit(code int, err error) {
	fmt.Fprintln(os.Stderr, "signalbox:", err)
	os.Exit(code)
}

// parse returns the command that args name, with its flags set. If they ask for
// help, it prints that and exits.
func parse(args []string, resolver *settings.Resolver, stdout io.Writer) (command, error) {
	switch {
	case len(args) == 0:
		args = []string{"--help"}
	case args[0] == "help":
		args = append(slices.Clone(args[1:]), "--help")
	case args[0] == "--version":
		args = []string{"version"}
	}
	parsed, err := newParser(resolver, stdout).Parse(args)
	if placed, ok := errors.AsType[*settings.PlacedError](err); ok {
		return nil, placed // without the flag's name, which kong puts first
	}
	if err != nil {
		return nil, settings.HideStrayWord(err)
	}
	c, unknown := commandOf(parsed.Selected()), resolver.Unknown(parsed.Model)
	if serve, ok := c.(*serveCmd); ok { // it has a log, in a format of the user's choice
		if err := serve.settleAuth(parsed, resolver.EmptyVariables(parsed)); err != nil {
			return nil, err
		}
		serve.cfg.Topics = resolver.Topics()
		serve.args, serve.report, serve.unknown = args, resolver.Report(parsed), unknown
		return c, nil
	}
	for _, u := range unknown {
		fmt.Fprintf(os.Stderr, "signalbox: ignoring the unknown variable %q; did you mean %s?\n", u.Name, u.Nearest)
	}
	return c, nil
}

func newParser(resolver *settings.Resolver, stdout io.Writer) *kong.Kong {
	return kong.Must(new(commands),
		kong.Name("signalbox"), kong.Description(description), kong.Writers(stdout, os.Stderr),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}), kong.ValueFormatter(flagHelp),
		kong.PostBuild(settings.AddFlags), kong.Resolvers(resolver))
}

func commandOf(node *kong.Node) command { return node.Target.Addr().Interface().(command) }
