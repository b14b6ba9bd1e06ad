package redis

import (
	"context"
	"errors"

	"github.com/redis/rueidis"

	"github.com/signalbox-gateway/signalbox/gateway"
)

var (
	errDisconnected = errors.New("there is no connection")
	errFailedOver   = errors.New("the Sentinels have named another master")
)

// Confirm implements gateway.Confirmer. It subscribes to the patterns again, which changes nothing and needs no further
// right. Redis answers after all that it has sent before.
func (e *Engine) Confirm(ctx context.Context, patterns []string) (gateway.Confirmation, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.listening.Store(len(patterns) > 0)
	if e.conn == nil {
		return gateway.Confirmation{}, errDisconnected
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	c, err := e.confirm(ctx, patterns)
	if err != nil {
		e.hangUp()
	}
	return c, err
}

func (e *Engine) confirm(ctx context.Context, patterns []string) (c gateway.Confirmation, err error) {
	if e.currentServer() != e.server { // the old master may still answer, but nobody publishes there
		return c, errFailedOver
	}
	hello := e.conn.Do(ctx, e.conn.B().Hello().Build()) // which every user may send
	if err := hello.NonRedisError(); err != nil {
		return c, err
	}
	about, _ := hello.AsStrMap() // an old server does not say
	c.SingleServer = about["mode"] == "standalone" && about["role"] == "master"

	commands := make(rueidis.Commands, len(patterns))
	for i, pattern := range patterns {
		commands[i] = subscription{widen(pattern), true}.command(e.conn.B(), true)
	}
	for i, result := range e.conn.DoMulti(ctx, commands...) {
		if err := result.NonRedisError(); err != nil {
			return c, err
		}
		if result.Error() != nil {
			c.Refused = append(c.Refused, patterns[i])
		}
	}
	return c, nil
}

// currentServer returns the address that a new connection would go to.
func (e *Engine) currentServer() string {
	for address := range e.client.Nodes() {
		return address
	}
	return ""
}
