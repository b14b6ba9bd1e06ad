package main

import (
	"context"
	"fmt"
	"runtime"

	"github.com/signalbox-gateway/signalbox/gateway"
)

type versionCmd struct{}

func (*versionCmd) Run(context.Context) error {
	_, err := fmt.Printf("signalbox %s (%s, %s/%s)\n", gateway.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
