package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	waitPause       = 250 * time.Millisecond
	waitLogInterval = 10 * time.Second
)

// dependency is a service without which the gateway does not start.
type dependency struct {
	name    string
	connect func(context.Context) error
}

// WaitFor has Run call connect before it serves, for a service such as an
// engine's broker. It must be called before Run.
//
// While connect fails because nothing answers, Run logs that it waits for name
// and calls it again. Meanwhile /healthz passes, and other requests get 503. Any
// other error ends Run. When its context ends, Run does not wait for connect.
func (g *Gateway) WaitFor(name string, connect func(context.Context) error) error {
	g.mounting.Lock()
	defer g.mounting.Unlock()
	if g.started {
		return errors.New("WaitFor must be called before Run")
	}
	g.dependencies = append(g.dependencies, dependency{name, connect})
	return nil
}

func (g *Gateway) awaitDependencies(ctx context.Context) error {
	for _, d := range g.dependencies {
		if err := g.await(ctx, d); err != nil {
			return err
		}
	}
	return nil
}

func (g *Gateway) await(ctx context.Context, d dependency) error {
	var logged time.Time
	for {
		err := d.try(ctx)
		if ctx.Err() != nil || !isAway(err) {
			return err
		}
		if time.Since(logged) > waitLogInterval {
			logged = time.Now()
			g.log.Warn("waiting for "+d.name, "cause", err)
		}
		// The cause stays in the log, since it can name private addresses.
		g.routes.waiting.Store(unavailableRoute(fmt.Errorf("the gateway is starting, and waits for %s", d.name)))
		if err := g.startLoops(); err != nil {
			return err
		}
		store.Sleep(ctx, waitPause)
	}
}

// try returns as soon as ctx ends. The client libraries take no context while they connect.
func (d dependency) try(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- d.connect(ctx) }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// isAway tells a service that does not answer from one that refuses, which waiting does not cure.
func isAway(err error) bool {
	if _, mistyped := errors.AsType[*net.AddrError](err); mistyped {
		return false
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return failed.Op != "remote error" // which is how crypto/tls reports the server's refusal
	}
	silences := []error{
		io.EOF, io.ErrUnexpectedEOF, os.ErrDeadlineExceeded, context.DeadlineExceeded,
		nats.ErrNoServers, nats.ErrMaxConnectionsExceeded,
	}
	return store.Unanswered(err) || slices.ContainsFunc(silences, func(silence error) bool { return errors.Is(err, silence) })
}
