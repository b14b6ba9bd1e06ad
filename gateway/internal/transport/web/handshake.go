package web

import "github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"

// Handshake is a well-formed request to open a WebSocket.
type Handshake = Incoming

// Accept opens the socket for session, until the grant expires. Of the subprotocols
// on offer it answers the first that is not known to mean another wire format.
func (in Incoming) Accept(e *loop.Endpoint, session loop.Session) {
	in.AcceptProtocol(e, session, chooseSubprotocol(in.Head))
}

// AcceptProtocol is Accept with one of the offered subprotocols, or with "" for none.
func (in Incoming) AcceptProtocol(e *loop.Endpoint, session loop.Session, subprotocol string) {
	in.Conn.Upgrade(in.Head, subprotocol)
	in.Conn.Adopt(e, session)
	bind(in.Conn, in.Grant)
}
