// Package events streams topics as server-sent events: /events for clients, and
// /api/events, which also takes patterns, for back ends.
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
	return &Server{hub: h, kind: kind, endpoint: web.StreamEndpoint(server, "events")}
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
	names := hub.Names(x.QueryAll("topic")...)
	if len(names) == 0 {
		return errors.New("name at least one topic, as in ?topic=a&topic=b")
	}
	f := s.newFeed(x)
	s.hub.Identify(&f.client, x.Grant)
	return s.open(x, f, names)
}

// patternFeed is for the back end, which may read every topic and is a member of none.
func (s *Server) patternFeed(x *web.Exchange) error {
	names := hub.Names(x.QueryAll("topic")...)
	for _, pattern := range x.QueryAll("pattern") {
		names = append(names, shard.Name{Text: pattern, Pattern: true})
	}
	if len(names) == 0 {
		return errors.New("name at least one pattern or topic, as in ?pattern=chat.*")
	}
	return s.open(x, s.newFeed(x), names)
}

func (s *Server) newFeed(x *web.Exchange) *feed {
	f := &feed{hub: s.hub}
	s.hub.InitConn(&f.client, s.kind, 0, x.Conn())
	return f
}

// open begins the response only when the stream is sure to get every later publication.
func (s *Server) open(x *web.Exchange, f *feed, names []shard.Name) error {
	start, badStart := startOf(x)
	options := hub.SubscribeOptions{From: &start, Paused: true}
	if presence, _ := x.Query("presence"); presence == "1" || presence == "true" {
		options.Flags = hub.Members
	}
	subscribed, err := s.hub.SubscribeAndWait(x.Context(), &f.client, names, options)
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
	if id := cmp.Or(x.LastEventID(), saved); id != "" {
		// An id that cannot be read is of no history, like the zero mark, and gets a gap.
		origin, serial, _ := sse.ParsePairID(id)
		start.After = &hub.Mark{Origin: origin, Serial: serial}
	}
	return start, nil
}
