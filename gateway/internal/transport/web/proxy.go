package web

// findClient takes the client's address from a trusted proxy's headers. A proxy may
// reuse a connection for another client, so this is done for each request.
func (in Incoming) findClient() {
	if in.Conn.ViaProxy() {
		in.Conn.SetClientAddr(in.Head.ForwardedClient(in.router.server.HTTPProxies))
	}
}

// secure reports whether the client used TLS, to the gateway or to a trusted proxy.
func (in Incoming) secure() bool {
	if in.Conn.ViaProxy() {
		if secure, said := in.Head.ForwardedTLS(); said {
			return secure
		}
	}
	return in.Conn.Secure()
}
