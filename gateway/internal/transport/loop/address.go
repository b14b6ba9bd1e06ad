package loop

import (
	"net/netip"
	"slices"
)

func within(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// peerKnown runs once the peer's address is final: at accept, or after the
// PROXY header. An HTTP proxy's connection is not counted under the proxy's
// address, but later under that of each client.
func (c *Conn) peerKnown() {
	if s := c.loop.server; within(s.HTTPProxies, c.Addr()) {
		c.marks |= viaProxy
	} else {
		s.admission.checkAddress(c)
	}
}

// ViaProxy reports whether the peer is a trusted HTTP proxy.
func (c *Conn) ViaProxy() bool { return c.is(viaProxy) }

// SetClientAddr makes addr the client's address, and counts the connection
// under it. A proxy may send each request of a connection for another client.
func (c *Conn) SetClientAddr(addr netip.Addr) {
	a := &c.loop.server.admission
	a.releaseAddress(c)
	c.setAddr(addr)
	a.checkAddress(c)
}
