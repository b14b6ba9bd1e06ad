// Package events streams topics as server-sent events: /events for clients, and /api/events for back ends,
// whose patterns match every topic.
package events

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Server serves both routes.
type Server struct {
	hub      *hub.Hub
	kind     hub.Kind
	endpoint *loop.Endpoint
}

// New returns the server.
func New(server *loop.Server, h *hub.Hub) *Server {
	kind := h.Register(hub.Protocol{Envelope: envelope{}, Framing: hub.Unframed})
	endpoint := web.StreamEndpoint(server, "events")
	endpoint.Batches = server.Compression
	return &Server{hub: h, kind: kind, endpoint: endpoint}
}

// Topics serves /events.
func (s *Server) Topics(x *web.Exchange) { s.serve(x, false) }

// Patterns serves /api/events.
func (s *Server) Patterns(x *web.Exchange) { s.serve(x, true) }

func (s *Server) serve(x *web.Exchange, backEnd bool) {
	if !x.Allow(http.MethodGet) {
		return
	}
	if err := s.open(x, backEnd); err != nil {
		x.Error(s.hub.Status(err), err)
	}
}

func namesOf(x *web.Exchange, backEnd bool) ([]shard.Name, error) {
	names := hub.Names(x.QueryAll("topic")...)
	for _, pattern := range x.QueryAll("pattern") {
		names = append(names, shard.Name{Text: pattern, Pattern: true})
	}
	switch {
	case len(names) > 0:
		return names, nil
	case backEnd:
		return nil, errors.New("name at least one pattern or topic, as in ?pattern=chat.*")
	}
	return nil, errors.New("name at least one topic, as in ?topic=a&topic=b")
}

// open begins the response only when the stream is sure to get every later publication.
func (s *Server) open(x *web.Exchange, backEnd bool) error {
	names, err := namesOf(x, backEnd)
	if err != nil {
		return err
	}
	f := &feed{hub: s.hub}
	s.hub.InitConn(&f.Client, s.kind, 0, x.Conn())
	if !backEnd { // which may read every topic, and is a member of none
		s.hub.Identify(&f.Client, x.Grant)
	}
	start, badStart := startOf(x)
	options := hub.SubscribeOptions{From: &start, Paused: true}
	if presence, _ := x.Query("presence"); presence == "1" || presence == "true" {
		options.Flags = hub.Members
	}
	if !backEnd {
		options.Flags |= hub.Wildcard
	}
	subscribed, err := s.hub.SubscribeAndWait(x.Context(), &f.Client, names, options)
	if subscribed.Stored { // without history the parameters mean nothing
		err = cmp.Or(err, badStart)
	}
	begun := false
	if err == nil {
		f.backlog = subscribed.Backlog
		x.Stream(s.endpoint, func(c *loop.Conn) loop.Session {
			begun = true
			c.Write([]byte(sse.Heartbeat)) // some proxies hold the head back until a body starts
			f.Drained()
			return f
		})
	}
	if !begun {
		f.Closed()
	}
	return err
}

// startOf returns where a request wants its history topics to begin. An EventSource
// keeps its URL when it reconnects, so the id that it adds outranks the page's own parameters.
func startOf(x *web.Exchange) (start hub.Start, err error) {
	if last, given := x.Query("last"); given {
		start.Last, err = strconv.Atoi(last)
		if err != nil || start.Last < 0 {
			return hub.Start{}, errors.New("last must be a number of publications, 0 or more")
		}
	}
	saved, _ := x.Query("last_event_id")
	start.After = cmp.Or(x.LastEventID(), saved) // one that cannot be read gets a gap
	return start, nil
}
