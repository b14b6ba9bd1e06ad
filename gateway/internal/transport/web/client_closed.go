package web

// ClientClosed reports whether the client has closed its side of the connection.
// It may still be reading. The call blocks until the connection's loop has looked.
func (x *Exchange) ClientClosed() bool {
	closed := make(chan bool, 1)
	x.conn.Post(func() { closed <- x.conn.PeerClosed() })
	select {
	case answer := <-closed:
		return answer
	case <-x.ctx.Done():
		return true
	}
}
