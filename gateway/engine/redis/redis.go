// Package redis is a gateway.Engine for Redis pub/sub. A channel is a topic and
// a payload is a message's text, with no prefix or envelope, so
// `redis-cli PUBLISH room hello` reaches the room's clients.
//
// Redis keeps nothing for a subscriber that is away: what is published while
// the engine is reconnecting is lost.
package redis

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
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

	// mu orders the changes of subscription with the resubscription after a break.
	mu     sync.Mutex
	wanted map[subscription]map[string]bool // to the gateway's names that need it
	link   rueidis.DedicatedClient          // nil during a break

	state sync.Mutex
	err   error

	cancel context.CancelFunc
	done   chan struct{}
}

type subscription struct {
	name    string
	pattern bool
}

// New connects to Redis, at a URL of the form redis://[[USER]:PASSWORD@]HOST[:PORT]
// or, for TLS, rediss://. The engine delivers to g once it is attached there.
func New(g *gateway.Gateway, redisURL string) (*Engine, error) {
	options, err := rueidis.ParseURL(redisURL)
	if _, unparsed := errors.AsType[*url.Error](err); unparsed {
		err = errors.New("it is not a URL") // the error would quote it, password and all
	}
	if err != nil {
		return nil, fmt.Errorf("bad Redis URL: %w", err)
	}
	// Any node of a Redis Cluster sees all channels. A publication is never retried, lest it arrive twice.
	options.ForceSingleClient, options.DisableCache, options.DisableRetry = true, true, true
	options.PipelineMultiplex, options.Dialer.KeepAlive, options.ConnWriteTimeout = -1, pingInterval, callTimeout
	client, err := rueidis.NewClient(options)
	if err != nil {
		if client != nil {
			client.Close()
		}
		return nil, fmt.Errorf("cannot connect to Redis at %s: %w", options.InitAddress[0], err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	e := &Engine{gateway: g, client: client, wanted: make(map[subscription]map[string]bool), cancel: cancel, done: make(chan struct{})}
	go e.keepListening(ctx)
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

// Err says why the engine is not hearing from Redis, or is nil.
func (e *Engine) Err() error {
	e.state.Lock()
	defer e.state.Unlock()
	return e.err
}

func (e *Engine) setErr(err error) {
	e.state.Lock()
	defer e.state.Unlock()
	e.err = err
}

// Publish implements gateway.Engine. This process's subscribers get the message
// back from Redis, like everyone else's.
func (e *Engine) Publish(ctx context.Context, topic string, data []byte) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return e.client.Do(ctx, e.client.B().Publish().Channel(topic).Message(string(data)).Build()).Error()
}

// Subscribe implements gateway.Engine. During a break it takes a note.
func (e *Engine) Subscribe(ctx context.Context, name string, pattern bool) error {
	return e.change(ctx, name, pattern, true)
}

// Unsubscribe implements gateway.Engine.
func (e *Engine) Unsubscribe(ctx context.Context, name string, pattern bool) error {
	return e.change(ctx, name, pattern, false)
}

func (e *Engine) change(ctx context.Context, name string, pattern, want bool) error {
	s := subscription{name, pattern}
	if pattern {
		s.name = widen(name)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.wanted[s] == nil {
		e.wanted[s] = make(map[string]bool)
	}
	if e.wanted[s][name] = true; !want {
		delete(e.wanted[s], name)
	}
	needed := len(e.wanted[s]) > 0
	if !needed {
		delete(e.wanted, s)
	}
	if e.link == nil || needed != want {
		return nil
	}
	return send(ctx, e.link, s, want)
}

func send(ctx context.Context, link rueidis.DedicatedClient, s subscription, want bool) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var command rueidis.Completed
	switch b := link.B(); {
	case s.pattern && want:
		command = b.Psubscribe().Pattern(s.name).Build()
	case s.pattern:
		command = b.Punsubscribe().Pattern(s.name).Build()
	case want:
		command = b.Subscribe().Channel(s.name).Build()
	default:
		command = b.Unsubscribe().Channel(s.name).Build()
	}
	return link.Do(ctx, command).Error()
}

func (e *Engine) keepListening(ctx context.Context) {
	defer close(e.done)
	for {
		e.setErr(e.listen(ctx))
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryPause):
		}
	}
}

// listen holds one connection until it breaks.
func (e *Engine) listen(ctx context.Context) error {
	link, _ := e.client.Dedicate()
	defer link.Close()
	var seen copies
	broken := link.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) {
		if seen.first(m) {
			e.deliver(ctx, m)
		}
	}, OnSubscription: func(rueidis.PubSubSubscription) {
		seen = copies{} // never between two copies, and the next message may come by other subscriptions
	}})
	if err := e.resubscribe(ctx, link); err != nil {
		return err
	}
	e.setErr(nil)
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.link = nil
	}()
	select {
	case err := <-broken:
		return errors.Join(errors.New("the connection broke"), err)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (e *Engine) resubscribe(ctx context.Context, link rueidis.DedicatedClient) error {
	if err := link.Do(ctx, link.B().Ping().Build()).Error(); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for s := range e.wanted {
		// A channel that Redis's ACL refuses must not keep the others away.
		if err := send(ctx, link, s, true); err != nil {
			if _, refused := rueidis.IsRedisErr(err); !refused {
				return err
			}
		}
	}
	e.link = link
	return nil
}

// deliver leaves the waiting to Redis while the gateway is busy. A message over
// a limit is dropped, and counted by the gateway.
func (e *Engine) deliver(ctx context.Context, m rueidis.PubSubMessage) {
	for errors.Is(e.gateway.PublishLocal(m.Channel, []byte(m.Message)), gateway.ErrBusy) && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}
