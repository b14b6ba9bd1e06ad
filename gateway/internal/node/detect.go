package node

import (
	"bytes"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// detector is the session of a socket at / until its first message shows the
// protocol. A message whose type is a string is signalling, and any other is a packet.
type detector struct {
	packets  *peers.Server
	signals  *signal.Server
	conn     *loop.Conn
	id       uint64
	grant    *auth.Grant
	presence bool
}

func (d *detector) Closed() {}

func (d *detector) Message(data []byte, binary bool) {
	l := d.conn.Loop()
	l.Members, _ = jsonscan.Object(l.Members[:0], data)
	var session loop.Session
	if bytes.HasPrefix(l.Members.Get("type"), []byte{'"'}) {
		session = d.signals.Open(d.conn, d.id, d.grant)
		d.conn.Adopt(d.signals.Endpoint, session)
	} else {
		session = d.packets.Open(d.conn, d.id, d.grant, d.presence)
		d.conn.Adopt(d.packets.Endpoint, session)
	}
	session.Message(data, binary)
}
