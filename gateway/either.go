package gateway

import (
	"bytes"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/signal"
)

// undecided is a socket at / until its first message: one with a string for
// its type is signalling, and anything else is a packet.
type undecided struct {
	packets  *peers.Server
	signals  *signal.Server
	conn     *loop.Conn
	id       uint64
	grant    *auth.Grant
	presence bool
}

func (u *undecided) Closed() {}

func (u *undecided) Message(data []byte, binary bool) {
	l := u.conn.Loop()
	l.Members, _ = jsonscan.Object(l.Members[:0], data)
	var session loop.Session
	if bytes.HasPrefix(l.Members.Get("type"), []byte{'"'}) {
		session = u.signals.Open(u.conn, u.id, u.grant)
		u.conn.Adopt(u.signals.Endpoint, session)
	} else {
		session = u.packets.Open(u.conn, u.id, u.grant, u.presence)
		u.conn.Adopt(u.packets.Endpoint, session)
	}
	session.Message(data, binary)
}
