// Command signalbox runs the gateway and its tools. It holds flags, logs,
// signals and exit codes; the work is done by packages gateway and loadtest.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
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

var commands = map[string]kong.Option{}

// register adds a sub-command. Its flags are its tagged fields and, if it has a
// FlagGroups method, what that returns.
func register(name, help string, c command) {
	commands[name] = kong.DynamicCommand(name, help, "", c)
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
		serve.report, serve.unknown = resolver.Report(parsed), unknown
		return c, nil
	}
	for _, u := range unknown {
		fmt.Fprintf(os.Stderr, "signalbox: ignoring the unknown variable %q; did you mean %s?\n", u.Name, u.Nearest)
	}
	return c, nil
}

func newParser(resolver *settings.Resolver, stdout io.Writer) *kong.Kong {
	options := []kong.Option{
		kong.Name("signalbox"), kong.Description(description), kong.Writers(stdout, os.Stderr),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}), kong.ValueFormatter(flagHelp),
		kong.PostBuild(settings.AddFlagGroups), kong.Resolvers(resolver), commands[serveName],
	}
	for _, name := range slices.Sorted(maps.Keys(commands)) {
		if name != serveName {
			options = append(options, commands[name])
		}
	}
	return kong.Must(&struct{}{}, options...)
}

func commandOf(node *kong.Node) command { return node.Target.Addr().Interface().(command) }
