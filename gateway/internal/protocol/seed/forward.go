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
	if s.upstreams[url] != nil {
		s.direct.refuse(wire.Connect, errConnected)
		return
	}
	s.direct.respond(wire.Accepted)
	if s.handler.Routes.isSelf(url, s.dialled) {
		return
	}
	if err := s.openUpstream(url); err != nil {
		s.disconnected(url, err)
	}
}

// forward answers a forward request.
func (s *session) forward(url string, inner []byte) {
	if u := s.upstreams[url]; u != nil {
		if err := u.enqueue(inner, awaited{}); err != nil {
			s.direct.refuse(wire.Forward, err)
			u.drop(err)
			return
		}
		s.direct.respond(wire.Forwarded)
		return
	}
	local, err := s.localPipeline(url)
	if err != nil {
		s.direct.refuse(wire.Forward, err)
		s.disconnected(url, err)
		return
	}
	s.direct.respond(wire.Forwarded)
	local.accept(s.decode(inner))
}

// refuseForward answers a forward that goes nowhere. Clients match each URL's responses
// to its requests by order, so the refusal also takes its place among those responses.
// If the URL is not connected, they are told that instead.
func (s *session) refuseForward(url string, cause error) {
	s.direct.refuse(wire.Forward, cause)
	if u := s.upstreams[url]; u != nil {
		u.refuse(cause)
	} else if local, err := s.localPipeline(url); err == nil {
		local.accept(wire.Request{}, cause)
	} else {
		s.disconnected(url, err)
	}
}

// localPipeline returns the pipeline of a URL that names this gateway.
func (s *session) localPipeline(url string) (*pipeline, error) {
	if p := s.local[url]; p != nil {
		return p, nil
	}
	if len(url) > maxURLBytes || !s.handler.Routes.isSelf(url, s.dialled) {
		return nil, errNotConnected
	}
	if err := s.checkRoomForURL(); err != nil {
		return nil, err
	}
	if s.local == nil {
		s.local = map[string]*pipeline{}
	}
	s.local[url] = &pipeline{session: s, url: url}
	return s.local[url], nil
}

func (s *session) checkRoomForURL() error {
	return s.handler.Forwards.Check(len(s.upstreams) + len(s.local) + 1)
}

func (s *session) pingUpstreams() {
	for _, u := range s.upstreams {
		if err := u.enqueue([]byte(wire.PingRequest), awaited{discard: true}); err != nil {
			u.drop(err)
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
	s.sendForwarded(wire.AppendDisconnected(s.scratch(), url, text))
}

// sendForwarded never compresses, since the URL may hold a token and others write the text beside it.
func (s *session) sendForwarded(message []byte) { s.conn.SendUncompressed(message) }
