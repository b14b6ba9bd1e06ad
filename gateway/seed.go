package gateway

import "context"

// SeedConfig configures the Seed protocol.
type SeedConfig struct{}

func (c SeedConfig) withDefaults() SeedConfig { return c }

func (g *Gateway) startSeed(context.Context) error { return nil }
