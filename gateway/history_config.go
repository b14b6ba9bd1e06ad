package gateway

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// HistoryConfig says which topics keep their publications, and how many.
type HistoryConfig struct {
	// Topics is globs, as for SubscribePattern. Topics that match none keep nothing.
	Topics []string
	// Size is the publications kept of each topic, and TTL for how long.
	Size int
	TTL  time.Duration
	// MaxBytes bounds the history of all topics together, which each node holds in memory.
	MaxBytes int
}

func (c HistoryConfig) withDefaults() HistoryConfig {
	c.Size = cmp.Or(c.Size, 1000)
	c.TTL = cmp.Or(c.TTL, 24*time.Hour)
	c.MaxBytes = cmp.Or(c.MaxBytes, 256<<20)
	return c
}

func (c HistoryConfig) check() error {
	if _, err := glob.NewList(c.Topics); err != nil {
		return fmt.Errorf("--history: %w", err)
	}
	return cmp.Or(notNegative("--history-size", c.Size), notNegative("--history-ttl", c.TTL), notNegative("--max-history-bytes", c.MaxBytes))
}

// useHistory gives the hub its history, if c names topics. c has been checked.
func (g *Gateway) useHistory(c HistoryConfig) {
	g.api.Handle("/history/NAME", g.api.History)
	if topics, _ := glob.NewList(c.Topics); !topics.Empty() {
		g.hub.History = history.New(g.server, g.hub, topics, history.Retention{Size: c.Size, TTL: c.TTL, MaxBytes: c.MaxBytes})
	}
}

// history returns nil if no topic has one.
func (g *Gateway) history() *history.History {
	h, _ := g.hub.History.(*history.History)
	return h
}

func (g *Gateway) startHistory(ctx context.Context) error {
	if g.history() == nil {
		return nil
	}
	return g.history().Start(ctx, g.store)
}
