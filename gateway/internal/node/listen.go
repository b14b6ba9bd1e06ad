package node

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// What a listener can serve alone, beside some of the protocols.
const (
	protocolKoshare = "koshare" // the peers protocol with Koshare Router's replies
	listenerMetrics = "metrics"
	listenerAdmin   = "admin"
)

// Listener is a gateway.Listener.
type Listener struct {
	Protocol, Addr string
	TLS            bool
}

func (n *Node) listen(context.Context) error {
	addresses := n.cfg.Listen
	if n.cfg.Admin != "off" {
		addresses = append(slices.Clip(addresses), listenerAdmin+"="+n.cfg.Admin)
	}
	var all []string
	for _, listen := range addresses {
		_, address := splitListen(listen)
		all = append(all, address)
	}
	for _, listen := range addresses {
		protocol, address := splitListen(listen)
		private := protocol == listenerAdmin || protocol == listenerMetrics
		l, err := n.Server.Listen(address, all, private)
		if err != nil {
			return err
		}
		bound, _ := netip.ParseAddrPort(l.Addr) // a Unix socket gives the zero address
		loopback := bound.Addr().IsLoopback()
		localOnly := loopback && !private && n.verifier == nil && !expectsVisitors(&n.cfg)
		l.Route = n.router.Handler(n.routes.resolver(protocol), localOnly)
		n.Listeners = append(n.Listeners, Listener{Protocol: protocol, Addr: l.Addr, TLS: n.Server.TLS != nil && !private})

		switch {
		case loopback, strings.HasPrefix(address, socket.UnixPrefix), protocol == listenerMetrics:
		case protocol == listenerAdmin:
			n.log.Warn("the admin listener takes no tokens, and is reachable beyond loopback", "address", l.Addr)
		case n.verifier == nil:
			n.log.Warn("listening beyond loopback with no authorisation; see --jwt-secret-file and --auth-url", "address", l.Addr)
		}
	}
	return nil
}

// expectsVisitors reports whether the settings show that pages or clients from other machines are meant to come.
func expectsVisitors(c *config.Config) bool {
	return len(c.AllowOrigins) > 0 || len(c.Seed.PublicURLs) > 0 || len(c.TrustedProxies) > 0 || len(c.ProxyProtocol) > 0
}

func checkListen(c *config.Config) error {
	flags := map[string]string{c.Admin: "--admin"}
	for _, listen := range c.Listen {
		protocol, address := splitListen(listen)
		if protocol != "" {
			choices := []string{protocolPeers, protocolKoshare, protocolSignal, protocolCentrifuge, protocolIcepeak, protocolSeed, listenerMetrics}
			if err := flagtag.OneOf("the protocol of --listen", protocol, choices...); err != nil {
				return err
			}
		}
		if !hasRoutesFor(c, protocol) {
			return fmt.Errorf("--listen %s is for a protocol that --protocols leaves out", listen)
		}
		// A clash would otherwise look like another program's use of the port.
		if flag, taken := flags[address]; taken && !strings.HasSuffix(address, ":0") {
			return fmt.Errorf("--listen %s has an address that %s has already", listen, flag)
		}
		flags[address] = "--listen"
	}
	return nil
}

func hasRoutesFor(c *config.Config, listener string) bool {
	switch listener {
	case "", listenerMetrics:
		return true
	case protocolKoshare:
		return c.Serves(protocolPeers)
	case protocolSignal:
		return c.Serves(protocolSignal) || c.Serves(protocolPolling)
	}
	return c.Serves(listener)
}

func splitListen(listen string) (protocol, address string) {
	if protocol, address, ok := strings.Cut(listen, "="); ok && !strings.HasPrefix(listen, socket.UnixPrefix) {
		return protocol, address
	}
	return "", listen
}
