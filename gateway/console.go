package gateway

import "context"

func (g *Gateway) startConsole(context.Context) error { return nil }
