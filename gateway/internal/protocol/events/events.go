// Package events streams topics as server-sent events: /events for clients, and
// /api/events, which also takes patterns, for back ends.
package events

import (
	"errors"
	"net/http"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Server serves both routes.
type Server struct {
	hub      *hub.Hub
	history  *history.History // nil if no topic has one
	endpoint *loop.Endpoint
}

// New returns the server.
func New(server *loop.Server, h *hub.Hub, stored *history.History) *Server {
	return &Server{hub: h, history: stored, endpoint: web.StreamEndpoint(server, "events")}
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
	if len(names) == 0 {
		return errors.New("name at least one topic, as in ?topic=a&topic=b")
	}
	return s.feed(x, names, true)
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
	if len(names) == 0 {
		return errors.New("name at least one pattern or topic, as in ?pattern=chat.*")
	}
	return s.feed(x, names, false)
}

// feed opens the stream only when it is sure to get every later publication.
// member says whether the client counts as present in its topics.
func (s *Server) feed(x *web.Exchange, names []shard.Name, member bool) error {
	start, err := startOf(x)
	cursor := s.history.NewCursor(names, start)
	if err != nil && cursor != nil { // without history the parameters mean nothing
		return err
	}
	release, err := s.hub.Watch(names...)
	if err != nil {
		return err
	}
	defer func() { release() }()
	s.hub.Sync()
	if cursor != nil {
		if err := cursor.Await(x.Context()); err != nil {
			return err
		}
	}
	presence, _ := x.Query("presence")
	begin := func(f *feed, c *loop.Conn) {
		f.hub = s.hub
		s.hub.InitConn(&f.client, hub.Events, 0, c)
		f.client.Presence = presence == "1" || presence == "true"
		if member {
			s.hub.Identify(&f.client, x.Grant)
		}
		c.Write([]byte(sse.Heartbeat)) // some proxies hold the head back until a body starts
	}
	x.Stream(s.endpoint, func(c *loop.Conn) loop.Session {
		if cursor == nil {
			f := new(feed)
			begin(f, c)
			_ = f.subscribe(names) // the client has been told
			return f
		}
		f := new(historyFeed)
		begin(&f.feed, c)
		f.open(names, cursor, release)
		release = func() {} // the feed has taken it over
		return f
	})
	return nil
}

// feed is one stream. It belongs to its connection's loop.
type feed struct {
	client hub.Client
	hub    *hub.Hub
}

func (f *feed) Message([]byte, bool) {}
func (f *feed) Closed()              { f.hub.Close(&f.client) }

// subscribe ends the stream if it fails.
func (f *feed) subscribe(names []shard.Name) error {
	err := f.hub.Subscribe(&f.client, names...)
	if err != nil {
		f.fail(err)
	}
	return err
}

func (f *feed) fail(cause error) {
	f.client.Conn().Write(sse.AppendError(nil, cause.Error()))
	f.client.Conn().Close(loop.Normal)
}

// Subscriptions implements loop.Subscriber.
func (f *feed) Subscriptions() []string { return f.client.Topics() }

// EndSubscription implements loop.Subscriber.
func (f *feed) EndSubscription(topic string) { f.end(topic, 0) }

// end unsubscribes from topic, and ends the stream if that leaves it no topic, live or pending.
func (f *feed) end(topic string, pending int) {
	f.hub.Unsubscribe(&f.client, shard.Name{Text: topic})
	conn := f.client.Conn()
	conn.Write(sse.AppendError(nil, loop.SubscriptionEnded(topic).Error()))
	if len(f.client.Topics())+pending == 0 {
		conn.Close(loop.Normal)
	}
}
