package loop

import (
	"net/netip"
	"slices"
)

func within(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Addr returns the client's address: the one that a trusted proxy gave, if any.
// The peer of a Unix socket is 127.0.0.1.
func (c *Conn) Addr() netip.Addr { return netip.AddrFrom16(c.addr).Unmap() }

// peerKnown runs once the peer's address is final: at accept, or after a PROXY
// header has named it. A connection is counted under that address only if it is
// a client's. An HTTP proxy's is counted later, under that of each client.
func (c *Conn) peerKnown(named bool) {
	switch s := c.loop.server; {
	case within(s.HTTPProxies, c.Addr()):
		c.marks |= viaProxy
	case named || !s.listeners[c.listener].Unix() && !within(s.Balancers, c.Addr()):
		s.admission.checkAddress(c)
	}
}

// ViaProxy reports whether the peer is a trusted HTTP proxy.
func (c *Conn) ViaProxy() bool { return c.is(viaProxy) }

// SetClientAddr makes addr the client's address, and counts the connection
// under it. A proxy may send each request of a connection for another client.
// The zero Addr is for the proxy's own requests, which are not counted.
func (c *Conn) SetClientAddr(addr netip.Addr) {
	l := c.loop
	l.server.admission.releaseAddress(c)
	proxy, known := l.proxyAddrs[c]
	if !known {
		proxy = c.addr
		l.proxyAddrs[c] = proxy
	}
	c.addr = proxy
	if addr.IsValid() {
		c.addr = addr.As16()
		l.server.admission.checkAddress(c)
	}
}

// forgetProxy runs when no further request can come.
func (c *Conn) forgetProxy() {
	if c.is(viaProxy) {
		delete(c.loop.proxyAddrs, c)
	}
}
