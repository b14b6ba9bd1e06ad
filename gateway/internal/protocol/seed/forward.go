package seed

import (
	"errors"

	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

var (
	errConnected    = errors.New("already connected to this URL")
	errNotConnected = errors.New("not connected to this URL")
)

// connect answers a connect request.
func (s *session) connect(url string) {
	if s.links[url] != nil {
		s.direct.refuse(wire.Connect, errConnected)
		return
	}
	s.direct.respond(wire.Accepted)
	if s.handler.Routes.isSelf(url, s.dialled) {
		return
	}
	if err := s.openLink(url); err != nil {
		s.disconnected(url, err)
	}
}

// forward answers a forward request.
func (s *session) forward(url string, request []byte) {
	if l := s.links[url]; l != nil {
		if err := l.enqueue(request, relayed); err != nil {
			s.direct.refuse(wire.Forward, err)
			l.drop(err)
			return
		}
		s.direct.respond(wire.Forwarded)
		return
	}
	inPlace, err := s.laneFor(url)
	if err != nil {
		s.direct.refuse(wire.Forward, err)
		return
	}
	s.direct.respond(wire.Forwarded)
	inPlace.accept(s.decode(request))
}

// laneFor returns the lane of a URL that names this gateway.
func (s *session) laneFor(url string) (*lane, error) {
	if l := s.inPlace[url]; l != nil {
		return l, nil
	}
	if !s.handler.Routes.isSelf(url, s.dialled) {
		return nil, errNotConnected
	}
	if err := s.checkRoomForURL(); err != nil {
		return nil, err
	}
	if s.inPlace == nil {
		s.inPlace = map[string]*lane{}
	}
	s.inPlace[url] = &lane{session: s, url: url}
	return s.inPlace[url], nil
}

func (s *session) checkRoomForURL() error {
	return s.handler.Forwards.Check(len(s.links) + len(s.inPlace) + 1)
}

func (s *session) pingLinks() {
	for _, l := range s.links {
		if err := l.enqueue([]byte(wire.PingRequest), swallowed); err != nil {
			l.drop(err)
		}
	}
}

// disconnected tells the client that a URL is not connected. It is told why only if that is one of its limits: other
// causes would let it survey the gateway's network.
func (s *session) disconnected(url string, cause error) {
	s.handler.Server.Log.Debug("forwarding ended", "client", s.conn.Addr(), "to", loggable(url), "cause", cause)
	var text string
	if over, ok := errors.AsType[*limit.Limit](cause); ok {
		text = over.Error()
	}
	s.conn.Send(wire.AppendDisconnected(s.scratch(), url, text))
}
