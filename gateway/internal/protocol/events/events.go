// Package events streams topics as server-sent events: /events for clients, and
// /api/events, which also takes patterns, for back ends.
package events

import (
	"errors"
	"net/http"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Server serves both routes.
type Server struct {
	hub      *hub.Hub
	endpoint *loop.Endpoint
}

// New returns the server.
func New(server *loop.Server, h *hub.Hub) *Server {
	return &Server{hub: h, endpoint: web.StreamEndpoint(server, "events")}
}

// Topics serves /events.
func (s *Server) Topics(x *web.Exchange) { s.serve(x, s.topicFeed) }

// Patterns serves /api/events.
func (s *Server) Patterns(x *web.Exchange) { s.serve(x, s.patternFeed) }

func (s *Server) serve(x *web.Exchange, open func(*web.Exchange) error) {
	if !x.Allow(http.MethodGet) {
		return
	}
	if err := open(x); err != nil {
		x.Error(s.hub.Status(err), err)
	}
}

func (s *Server) topicFeed(x *web.Exchange) error {
	if _, found := x.Query("pattern"); found {
		return errors.New("patterns are for /api/events")
	}
	names, err := s.hub.Rooms(x.Grant, x.QueryAll("topic"))
	if err != nil {
		return err
	}
	return s.feed(x, names, "name at least one topic, as in ?topic=a&topic=b")
}

func (s *Server) patternFeed(x *web.Exchange) error {
	patterns := x.QueryAll("pattern")
	names, err := s.hub.Rooms(nil, append(patterns, x.QueryAll("topic")...))
	if err != nil {
		return err
	}
	for i := range patterns {
		names[i].Pattern = true
	}
	return s.feed(x, names, "name at least one pattern or topic, as in ?pattern=chat.*")
}

// feed opens the stream only when it is sure to get every later publication.
func (s *Server) feed(x *web.Exchange, names []shard.Name, usage string) error {
	if len(names) == 0 {
		return errors.New(usage)
	}
	release, err := s.hub.Watch(names...)
	if err != nil {
		return err
	}
	defer release()
	s.hub.Sync()
	x.Stream(s.endpoint, func(c *loop.Conn) loop.Session {
		f := &feed{hub: s.hub}
		s.hub.InitConn(&f.client, hub.Events, 0, c)
		c.Write([]byte(sse.Heartbeat)) // some proxies hold the head back until a body starts
		if err := s.hub.Subscribe(&f.client, names...); err != nil {
			c.Write(sse.AppendError(nil, err.Error()))
			c.Close(loop.Normal)
		}
		return f
	})
	return nil
}

type feed struct {
	client hub.Client
	hub    *hub.Hub
}

func (f *feed) Message([]byte, bool) {}
func (f *feed) Closed()              { f.hub.Close(&f.client) }
