package node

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
	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	waitPause       = 250 * time.Millisecond
	waitLogInterval = 10 * time.Second
)

// Dependency is a service without which the node does not start.
type Dependency struct {
	Name    string
	Connect func(context.Context) error
}

// awaitDependencies waits for NATS, if the node has one, and then for the program's.
func (n *Node) awaitDependencies(ctx context.Context) error {
	if n.cfg.NATS.URL != "" {
		n.Dependencies = slices.Insert(n.Dependencies, 0, Dependency{"NATS", StoreOptions(n.cfg).Probe})
	}
	for _, d := range n.Dependencies {
		if err := n.await(ctx, d); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) await(ctx context.Context, d Dependency) error {
	logging := rate.Sometimes{Interval: waitLogInterval}
	for {
		err := d.try(ctx)
		if ctx.Err() != nil || !isAway(err) {
			return err
		}
		logging.Do(func() { n.log.Warn("waiting for "+d.Name, "cause", err) })
		// The cause stays in the log, since it can name private addresses.
		n.routes.waiting.Store(unavailableRoute(fmt.Errorf("the gateway is starting, and waits for %s", d.Name)))
		if err := n.startLoops(); err != nil {
			return err
		}
		wait.Sleep(ctx, waitPause)
	}
}

// try returns as soon as ctx ends. The client libraries take no context while they connect.
func (d Dependency) try(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- d.Connect(ctx) }()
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
