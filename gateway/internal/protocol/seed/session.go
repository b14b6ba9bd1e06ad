package seed

import (
	"cmp"
	"context"
	"maps"
	"slices"

	head "github.com/signalbox-gateway/signalbox/codec/request"
	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// With this many requests unanswered, or this many bytes in them, a client's further requests wait in its input.
const (
	maxPipelined      = 1024
	maxPipelinedBytes = 256 << 10
)

// session is one client. It belongs to the connection's loop, as do its pipelines, subscriptions and upstreams.
type session struct {
	handler *Handler
	conn    *loop.Conn
	grant   *auth.Grant
	dialled address
	ctx     context.Context // ends with the connection
	cancel  context.CancelFunc

	direct    pipeline
	local     map[string]*pipeline // for URLs that name this gateway, as the client spelled them
	upstreams map[string]*upstream // for other URLs
	behind    []*subscription      // waiting for pace to read for them
	reading   bool                 // pace has a read in the store
	following int                  // subscriptions, in all pipelines

	skimmer *wire.Skimmer // while a request that is too large is passing

	pipelined, pipelinedBytes int
	held                      bool
	finishing                 bool // the gateway is draining
	inputEnded                bool
}

// Socket accepts a connection.
func (h *Handler) Socket(client web.Incoming) {
	s := &session{handler: h, conn: client.Conn, grant: client.Grant}
	s.dialled = dialledAddress(string(client.Head.Host), string(head.NormalPath(client.Head.Path)))
	s.direct.session = s
	s.ctx, s.cancel = context.WithCancel(h.ctx)
	client.Accept(h.endpoint, s)
}

// Message implements [loop.Session].
func (s *session) Message(data []byte, binary bool) {
	r, err := s.decode(data)
	if err != nil && s.conn.CloseIfNotUTF8(data, binary) {
		return
	}
	s.direct.accept(r, cmp.Or(s.conn.Allow(), err))
}

// Skipped implements [loop.Skipper].
func (s *session) Skipped(piece []byte, last bool) {
	if s.skimmer == nil {
		s.skimmer = new(wire.Skimmer)
	}
	s.skimmer.Write(piece)
	if last {
		r := s.skimmer.Request()
		s.skimmer = nil
		s.direct.accept(r, cmp.Or(s.conn.Allow(), s.handler.Server.Limits.PacketChars.Refuse()))
	}
}

// decode reads a request. With an error it still gives the type and URL, if it can find them.
func (s *session) decode(data []byte) (r wire.Request, err error) {
	l, limits := s.conn.Loop(), s.handler.Server.Limits
	err = limits.PacketChars.CheckJSONChars(data)
	if err == nil {
		l.Members, l.Inner, err = limits.Nested(l.Members[:0], l.Inner[:0], data)
	}
	if err != nil {
		var skimmer wire.Skimmer
		skimmer.Write(data)
		return skimmer.Request(), err
	}
	return wire.Decode(l.Members, l.Inner)
}

// applyBackpressure holds or resumes input by the number of unanswered requests, and ends a draining session that has none.
func (s *session) applyBackpressure() {
	full := s.finishing || s.inputEnded && s.pipelined > 0 || s.pipelined >= maxPipelined || s.pipelinedBytes >= maxPipelinedBytes
	switch {
	case s.finishing && s.pipelined == 0:
		s.conn.Close(loop.GoingAway)
	case full && !s.held:
		s.conn.Hold()
	case !full && s.held:
		s.conn.Resume()
	}
	s.held = full
}

// InputEnded implements [loop.Pipeliner].
func (s *session) InputEnded() {
	s.inputEnded = true
	s.applyBackpressure()
}

// Finish implements [loop.Finisher].
func (s *session) Finish() {
	s.finishing = true
	s.applyBackpressure()
}

// Drained implements [loop.Drainer].
func (s *session) Drained() {
	s.pace()
	for _, u := range s.upstreams {
		u.resumeReader()
	}
}

// Closed implements [loop.Session].
func (s *session) Closed() {
	defer s.cancel() // only those upstreams that are left then pass on their last requests
	s.direct.close()
	for _, p := range s.local {
		p.close()
	}
	for _, u := range s.upstreams {
		u.finish()
	}
}

// Subscriptions implements [loop.Subscriber].
func (s *session) Subscriptions() []string {
	queues := slices.Collect(maps.Keys(s.direct.subscriptions))
	for _, p := range s.local {
		queues = slices.AppendSeq(queues, maps.Keys(p.subscriptions))
	}
	slices.Sort(queues)
	return slices.Compact(queues)
}

// EndSubscription implements [loop.Subscriber]. The protocol cannot tell a client that
// one subscription has ended, so the connection closes.
func (s *session) EndSubscription(queue string) {
	s.conn.Close(loop.Reason{Code: loop.Removed.Code, Label: loop.Removed.Label, Text: loop.SubscriptionEnded(queue).Error()})
}

// scratch is room to build one message in, until the next is sent.
func (s *session) scratch() []byte { return s.conn.Loop().Scratch() }
