// Package api is the topic space over plain HTTP: the public /events feed, and
// the /api routes for back ends.
package api

import (
	"errors"
	"net/http"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/web"
)

// Server serves both.
type Server struct {
	hub      *hub.Hub
	limits   *limit.Set
	endpoint *loop.Endpoint
}

// New returns the server.
func New(server *loop.Server, h *hub.Hub) *Server {
	return &Server{hub: h, limits: server.Limits, endpoint: web.StreamEndpoint(server, "events")}
}

// BackEnd serves what lies under /api. The route's Access has let the caller in.
func (s *Server) BackEnd(x *web.Exchange) {
	method, handle := http.MethodGet, s.members
	switch {
	case x.Path == "/publish":
		method, handle = http.MethodPost, s.publish
	case x.Path == "/topics":
		handle = s.topics
	case x.Path == "/events":
		handle = s.patternFeed
	case !strings.HasPrefix(x.Path, "/topics/"):
		x.Error(http.StatusNotFound, errors.New("the API has /api/publish, /api/topics, /api/topics/NAME and /api/events"))
		return
	}
	s.serve(x, method, handle)
}

// Events serves /events.
func (s *Server) Events(x *web.Exchange) { s.serve(x, http.MethodGet, s.topicFeed) }

func (s *Server) serve(x *web.Exchange, method string, handle func(*web.Exchange) error) {
	if !x.Allow(method) {
		return
	}
	if err := handle(x); err != nil {
		x.Error(s.hub.Status(err), err)
	}
}
