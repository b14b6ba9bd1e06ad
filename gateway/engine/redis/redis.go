// Package redis is a gateway.Engine for Redis pub/sub. A channel is a topic and
// a payload is a message's text, with no prefix or envelope, so
// `redis-cli PUBLISH room hello` reaches the room's clients.
//
// Redis keeps nothing for a subscriber that is away: what is published while
// the engine is reconnecting is lost. On stored topics, the gateway makes that a gap.
package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalbox-gateway/signalbox/gateway"
)

const (
	callTimeout  = 5 * time.Second
	retryPause   = 250 * time.Millisecond
	pingInterval = 2 * time.Second
)

// Engine is a connection to one Redis. It is safe for concurrent use.
type Engine struct {
	gateway *gateway.Gateway
	client  rueidis.Client

	// mu orders the changes of subscription with the resubscription after a reconnect.
	mu      sync.Mutex
	wanted  map[subscription]map[string]bool // each with the gateway's topics or patterns that need it
	changed map[subscription]struct{}        // since the last Flush
	conn    rueidis.DedicatedClient          // nil while disconnected
	server  string                           // the address of conn

	listening atomic.Bool           // the latest Confirm had patterns
	err       atomic.Pointer[error] // why there is no connection
	refused   atomic.Pointer[error] // why the latest subscriptions that were sent failed

	cancel context.CancelFunc
	done   chan struct{}
}

// New connects to Redis, at a URL of the form redis://[[USER]:PASSWORD@]HOST[:PORT]
// or, for TLS, rediss://. With redis+sentinel://[[USER]:PASSWORD@]HOST,HOST/MASTER
// it follows the master that those Sentinels name. The engine delivers to g once
// it is attached there.
func New(g *gateway.Gateway, redisURL string) (*Engine, error) {
	options, err := parseURL(redisURL)
	if err != nil {
		return nil, err
	}
	client, err := rueidis.NewClient(options)
	if err != nil {
		if client != nil {
			client.Close()
		}
		return nil, fmt.Errorf("cannot connect to Redis at %s: %w", options.InitAddress[0], err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	e := &Engine{
		gateway: g, client: client, cancel: cancel, done: make(chan struct{}),
		wanted: make(map[subscription]map[string]bool), changed: make(map[subscription]struct{}),
	}
	e.err.Store(new(error))
	e.refused.Store(new(error))
	broken, err := e.connect(ctx)
	if err != nil {
		cancel()
		client.Close()
		return nil, fmt.Errorf("cannot subscribe on Redis at %s: %w", options.InitAddress[0], err)
	}
	go e.keepListening(ctx, broken)
	return e, nil
}

// Close detaches the engine and disconnects.
func (e *Engine) Close() {
	e.gateway.Detach(e)
	e.cancel()
	<-e.done
	e.client.Close()
}

// String names the engine.
func (e *Engine) String() string { return "Redis" }

// Err says why the engine is not hearing from Redis, or is nil. That includes a
// subscription that Redis refused, until a later one succeeds.
func (e *Engine) Err() error { return cmp.Or(*e.err.Load(), *e.refused.Load()) }

// Publish implements gateway.Engine. This process's subscribers get the message
// back from Redis, like everyone else's.
func (e *Engine) Publish(ctx context.Context, topic string, data []byte) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return e.client.Do(ctx, e.client.B().Publish().Channel(topic).Message(string(data)).Build()).Error()
}

// keepListening connects again whenever the connection breaks.
func (e *Engine) keepListening(ctx context.Context, broken <-chan error) {
	defer close(e.done)
	defer e.disconnect()
	var retry <-chan time.Time
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case cause := <-broken:
			broken, err = nil, errors.Join(errors.New("the connection broke"), cause)
			e.reportLoss()
		case <-retry:
			broken, err = e.connect(ctx)
		}
		e.err.Store(&err)
		if err != nil {
			e.disconnect()
			retry = time.After(retryPause)
		}
	}
}

// reportLoss leaves out an engine that only publishes.
func (e *Engine) reportLoss() {
	if e.listening.Load() {
		e.gateway.ReportLoss()
	}
}

func (e *Engine) disconnect() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.hangUp()
}

// hangUp is disconnect for a caller that holds mu.
func (e *Engine) hangUp() {
	if e.conn != nil {
		e.conn.Close()
		e.conn = nil
	}
}

// connect makes a connection with all the subscriptions, and returns the channel that tells of its end.
func (e *Engine) connect(ctx context.Context) (broken <-chan error, err error) {
	server := e.currentServer() // first, so that a failover just now cannot go unnoticed
	conn, _ := e.client.Dedicate()
	seen := deduplicator{by: map[string]bool{}}
	broken = conn.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) {
		if seen.first(m) {
			e.deliver(ctx, m)
		}
	}, OnSubscription: func(rueidis.PubSubSubscription) {
		clear(seen.by) // safe, as Redis never confirms a change between two copies of a message
	}})
	// This changes nothing. It shows that Redis answers and that the user may use pub/sub, and needs no other right.
	probe, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err = conn.Do(probe, conn.B().Unsubscribe().Build()).Error()
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		_, err = e.send(ctx, conn, slices.Collect(maps.Keys(e.wanted)))
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	e.conn, e.server = conn, server
	return broken, nil
}

// deliver blocks while the gateway is busy, so that later messages queue up in Redis. A message over
// a limit is dropped, and counted by the gateway.
func (e *Engine) deliver(ctx context.Context, m rueidis.PubSubMessage) {
	for errors.Is(e.gateway.Receive(m.Channel, []byte(m.Message)), gateway.ErrBusy) && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}
