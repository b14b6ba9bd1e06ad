package main

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
)

// version is set by the Makefile's linker flags.
var version string

func init() { register("version", "Print the version.", &versionCmd{}) }

type versionCmd struct{}

func (*versionCmd) Run(context.Context) error {
	var module string // what go install and go build know
	if info, ok := debug.ReadBuildInfo(); ok {
		module = info.Main.Version
	}
	_, err := fmt.Printf("signalbox %s (%s, %s/%s)\n", cmp.Or(version, module, "(devel)"), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
