// Package gateway is Signalbox as a library: the server that `signalbox serve`
// runs, with a pub/sub API on the topics that its clients use.
//
// New makes a gateway and Run serves it. Subscribe and Publish work at any
// time, Attach connects a broker through an Engine, and HandleSocket and
// HandleStream mount a program's own endpoints.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Gateway is one node. Its methods are safe for concurrent use.
type Gateway struct {
	pubsub
	node *node.Node

	socketKind, streamKind hub.Kind // of mounted paths

	mounting sync.Mutex // guards started and, until then, what is added to node
	started  bool

	stopped       atomic.Bool
	defaultEngine atomic.Pointer[Engine]
}

// New checks cfg and reads the key files that it names. It opens nothing else.
func New(cfg Config) (*Gateway, error) {
	n, err := node.New(cfg.withDefaults(), Version())
	if err != nil {
		return nil, err
	}
	g := &Gateway{node: n}
	g.gateway = g
	g.SetDefaultEngine(nil)
	g.socketKind, g.streamKind = n.Hub.Register(socketProtocol), n.Hub.Register(streamProtocol)
	return g, nil
}

// WaitFor has Run call connect before it serves, for a service such as an
// engine's broker. It must be called before Run.
//
// While connect fails because nothing answers, Run logs that it waits for name
// and calls it again. Meanwhile /healthz passes, and other requests get 503. Any
// other error ends Run. When its context ends, Run does not wait for connect.
func (g *Gateway) WaitFor(name string, connect func(context.Context) error) error {
	return g.beforeRun("WaitFor must be called before Run", func() {
		g.node.Dependencies = append(g.node.Dependencies, node.Dependency{Name: name, Connect: connect})
	})
}

// beforeRun calls change, unless it is too late for that.
func (g *Gateway) beforeRun(tooLate string, change func()) error {
	g.mounting.Lock()
	defer g.mounting.Unlock()
	if g.started {
		return errors.New(tooLate)
	}
	change()
	return nil
}

// Run waits for NATS, if it has one, and for what WaitFor names.
// It serves until ctx ends, then drains: /readyz fails, service goes on for
// DrainDelay, and clients are sent away within DrainTimeout. It returns nil
// after that, or the error that kept it from serving. A gateway runs once.
func (g *Gateway) Run(ctx context.Context) error {
	if err := g.beforeRun("the gateway has been run before", func() { g.started = true }); err != nil {
		return err
	}
	return g.node.Run(ctx, func() {
		g.stopped.Store(true)
		g.close()
	})
}

// Ready is closed when Run is accepting connections.
func (g *Gateway) Ready() <-chan struct{} { return g.node.Ready }

// Listener is an address that a running gateway serves.
type Listener struct {
	// Protocol is empty for a listener that serves all, "admin" for the admin
	// listener, or as in Config.Listen.
	Protocol string
	// Addr is HOST:PORT, with the real port if 0 was asked for, or unix:PATH.
	Addr string
	TLS  bool
}

// Listeners returns those of Config.Listen, in order, and then the admin
// listener. It returns nil until the gateway is ready.
func (g *Gateway) Listeners() (listeners []Listener) {
	select {
	case <-g.node.Ready:
		for _, l := range g.node.Listeners {
			listeners = append(listeners, Listener(l))
		}
	default:
	}
	return listeners
}

// Reload reads the TLS certificate and the token keys from their files again, and the rules from Config.ReloadTopics.
// Connections stay open. What cannot be read keeps its old value, and is named
// in the error. `signalbox serve` calls Reload on SIGHUP.
func (g *Gateway) Reload() error { return g.node.Reload() }

// SetTopicRules replaces Config.Topics, and closes no connection. It waits until the gateway is ready and the rules are
// in force, on all nodes that answer. Bad rules change nothing. If the store fails or ctx ends, the gateway may still
// apply the rules later.
func (g *Gateway) SetTopicRules(ctx context.Context, rules []TopicRule) error {
	return g.node.SetTopics(ctx, rules)
}

const modulePath = "github.com/signalbox-gateway/signalbox"

// version is set by the Makefile's linker flags.
var version string

// Version returns the release of Signalbox that this program was built from, or "(devel)".
func Version() string {
	var recorded string // by go build and go install
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == modulePath {
				recorded = module.Version
			}
		}
	}
	return cmp.Or(version, recorded, "(devel)")
}
