// Package api serves the /api routes, which back ends and operators call.
package api

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/keys"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// Server routes the requests under /api.
type Server struct {
	// Keys remembers the idempotency keys of topics without history. It is set before the loops start.
	Keys *keys.Keys

	hub    *hub.Hub
	limits *limit.Set
	routes map[string]func(*web.Exchange) // by path; read-only once the loops run
}

// New returns a server with the routes of the topic space.
func New(server *loop.Server, h *hub.Hub) *Server {
	s := &Server{hub: h, limits: server.Limits, routes: make(map[string]func(*web.Exchange))}
	s.Handle("/publish", s.only(s.publish, http.MethodPost))
	s.Handle("/topics", s.only(s.topics, http.MethodGet))
	s.Handle("/topics/NAME", s.only(s.members, http.MethodGet))
	s.Handle("/history/NAME", s.only(s.history, http.MethodGet, http.MethodDelete))
	return s
}

// Handle adds a route before the loops start. A path such as /topics/NAME stands
// for every path that starts with /topics/. A route's query parameters must be in readParams.
func (s *Server) Handle(path string, serve func(*web.Exchange)) { s.routes[path] = serve }

// Serve answers a request under /api. The route's Access has admitted the caller.
func (s *Server) Serve(x *web.Exchange) {
	path := x.Path
	if first, _, nested := strings.Cut(strings.TrimPrefix(path, "/"), "/"); nested {
		path = "/" + first + "/NAME"
	}
	serve := s.routes[path]
	if serve == nil {
		x.Error(http.StatusNotFound, fmt.Errorf("the API has /api%s", strings.Join(slices.Sorted(maps.Keys(s.routes)), ", /api")))
		return
	}
	if err := checkParams(x, path); err != nil {
		x.Error(http.StatusBadRequest, err)
		return
	}
	serve(x)
}

// pageSize reads ?limit=.
func pageSize(x *web.Exchange) (int, error) {
	const most = 1000
	text, _ := x.Query("limit")
	size, err := strconv.Atoi(cmp.Or(text, "100"))
	if err != nil || size < 1 || size > most {
		return 0, fmt.Errorf("limit must be a number from 1 to %d", most)
	}
	return size, nil
}

// only returns a route that takes these methods, and answers an error from handle with its status.
func (s *Server) only(handle func(*web.Exchange) error, methods ...string) func(*web.Exchange) {
	return func(x *web.Exchange) {
		if !x.Allow(methods...) {
			return
		}
		if err := handle(x); err != nil {
			x.Error(s.hub.Status(err), err)
		}
	}
}
