package gateway

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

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
func (g *Gateway) Listeners() []Listener {
	select {
	case <-g.ready:
		return slices.Clone(g.listeners)
	default:
		return nil
	}
}

func (g *Gateway) listen() error {
	addresses := g.cfg.Listen
	if g.cfg.Admin != adminOff {
		addresses = append(slices.Clip(addresses), listenerAdmin+"="+g.cfg.Admin)
	}
	var all []string
	for _, listen := range addresses {
		_, address := splitListen(listen)
		all = append(all, address)
	}
	for _, listen := range addresses {
		protocol, address := splitListen(listen)
		private := protocol == listenerAdmin || protocol == listenerMetrics
		l, err := g.server.Listen(address, all, private)
		if err != nil {
			return err
		}
		bound, _ := netip.ParseAddrPort(l.Addr()) // a Unix socket gives the zero address
		loopback := bound.Addr().IsLoopback()
		localOnly := loopback && !private && g.verifier == nil && !g.cfg.expectsVisitors()
		l.Route = g.router.Handler(g.routes.resolver(protocol), localOnly)
		g.listeners = append(g.listeners, Listener{Protocol: protocol, Addr: l.Addr(), TLS: g.server.TLS != nil && !private})

		switch {
		case loopback, strings.HasPrefix(address, socket.UnixPrefix), protocol == listenerMetrics:
		case protocol == listenerAdmin:
			g.log.Warn("the admin listener takes no tokens, and is reachable beyond loopback", "address", l.Addr())
		case g.verifier == nil:
			g.log.Warn("listening beyond loopback with no authorisation; see --jwt-secret-file and --auth-url", "address", l.Addr())
		}
	}
	return nil
}

// expectsVisitors reports whether the settings show that pages or clients from other machines are meant to come.
func (c *Config) expectsVisitors() bool {
	return len(c.AllowOrigins) > 0 || len(c.Seed.PublicURLs) > 0 || len(c.TrustedProxies) > 0 || len(c.ProxyProtocol) > 0
}

func (c *Config) checkListen(listen string) error {
	protocol, _ := splitListen(listen)
	if protocol == "" || protocol == listenerMetrics {
		return nil
	}
	if err := oneOf("the protocol of --listen", protocol, protocolPeers, protocolKoshare, protocolSignal, protocolCentrifuge, protocolIcepeak, protocolSeed, listenerMetrics); err != nil {
		return err
	}
	if protocol == protocolKoshare {
		protocol = protocolPeers
	}
	if !c.serves(protocol) && (protocol != protocolSignal || !c.serves(protocolPolling)) {
		return fmt.Errorf("--listen %s is for a protocol that --protocols leaves out", listen)
	}
	return nil
}

func splitListen(listen string) (protocol, address string) {
	if protocol, address, ok := strings.Cut(listen, "="); ok && !strings.HasPrefix(listen, socket.UnixPrefix) {
		return protocol, address
	}
	return "", listen
}
