package gateway

import "context"

// IcepeakConfig configures the Icepeak protocol.
type IcepeakConfig struct{}

func (c IcepeakConfig) withDefaults() IcepeakConfig { return c }

func (g *Gateway) startIcepeak(context.Context) error { return nil }
