package client

// nchan uses a WebSocket to an nchan_pubsub location whose last path segment is the channel. Nchan subscribes the
// socket while it answers the upgrade, and relays each message as it is.
type nchan struct{ socket }

func openNchan(setup Setup) (Session, error) {
	s := &nchan{}
	return s, s.open(setup, "/"+setup.Room, s)
}

func (s *nchan) onOpen() { s.Observer.Ready(0) }

func (*nchan) control([]byte) error { return nil }

func (s *nchan) Publish(m Message) {
	s.sendText(append(append(s.compose(`{"data":"`), m.Payload...), `"}`...))
}
