package signal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const (
	action = "gutenberg_signaling_server"
	// maxWait bounds a long poll, which has no heartbeat.
	maxWait = 5 * time.Minute
)

// HTTP serves signalling by POST and GET.
type HTTP struct {
	// Nodes returns the size of the cluster. It may be replaced before the loops start.
	Nodes func() int

	registry       *polling.Registry
	limits         *limit.Set
	hold           time.Duration
	streams, polls *loop.Endpoint
	browsers       *browserStreams
}

// NewHTTP returns the transport. An EventSource's request is held for at most
// hold: for 0 as long as it likes, and not at all if that is negative.
func NewHTTP(server *loop.Server, registry *polling.Registry, hold time.Duration) *HTTP {
	return &HTTP{
		Nodes: func() int { return 1 }, registry: registry, limits: server.Limits, hold: hold,
		browsers: &browserStreams{open: map[browser]int{}},
		streams:  web.StreamEndpoint(server, "sse"), polls: server.Endpoint(loop.Endpoint{Protocol: "polling"}),
	}
}

// MaxBody leaves room for the longest message with each of its bytes
// percent-encoded, and for the other fields.
func (s *HTTP) MaxBody() int {
	return 3*utf8.UTFMax*(s.limits.PacketChars.Max+s.limits.RoomChars.Max) + 4096
}

// Request answers a request.
func (s *HTTP) Request(x *web.Exchange) { s.Try(x) }

// Try is Request, except that on a loop it declines a request that has to wait.
func (s *HTTP) Try(x *web.Exchange) (answered bool) {
	if !x.Allow(http.MethodGet, http.MethodPost) {
		return true
	}
	serve, fail := s.get, s.failGet
	if x.Method() == http.MethodPost {
		serve, fail = s.post, s.failPost
	}
	switch err := serve(x); {
	case errors.Is(err, polling.ErrWouldBlock):
		return false
	case err != nil:
		fail(x, err)
	}
	return true
}

// WorthTrying guesses from the head whether Try would answer. The only GETs that it can are streams and long polls.
func (s *HTTP) WorthTrying(in web.Incoming) bool {
	if string(in.Head.Method) != http.MethodGet {
		return true
	}
	return s.registry.OpensOnLoop() && (bytes.Contains(in.Head.Query, []byte("wait=")) || s.hold >= 0 && in.Head.AcceptsEvents())
}

func (s *HTTP) failPost(x *web.Exchange, err error) { x.Error(s.registry.Hub.Status(err), err) }

func (s *HTTP) failGet(x *web.Exchange, err error) {
	x.Response.SetBodyRaw(appendLast(retryLine, polling.Batch{}, err))
	if !x.FromEventSource() {
		x.SetStatus(s.registry.Hub.Status(err))
	}
}

// call is the parameters of a request.
type call struct {
	caller polling.Caller
	order  polling.Order
	extra  []byte
}

// read takes the parameters of every request, and the one called extra.
func (s *HTTP) read(x *web.Exchange, extra string) (c call, err error) {
	params := [...]web.Param{{Name: "subscriber_id"}, {Name: "action"}, {Name: extra}}
	err = x.Form(params[:])
	switch id, given := params[0].Value, params[1].Value; {
	case err != nil:
	case string(given) != action && (given != nil || strings.HasSuffix(x.Path, "/admin-ajax.php")):
		err = errors.New("action must be " + action)
	case len(id) == 0:
		err = errors.New("subscriber_id is missing")
	case !utf8.Valid(id):
		err = errors.New("subscriber_id is not valid UTF-8")
	default:
		err = s.limits.RoomChars.CheckChars(id)
		if err != nil {
			err = fmt.Errorf("subscriber_id: %w", err)
		}
	}
	c.caller = polling.Caller{ID: string(params[0].Value), Grant: x.Grant, Closed: x.ClientClosed, OnLoop: x.OnLoop()}
	c.extra = params[2].Value
	if params[1].Value != nil { // Gutenberg's client always names the action
		c.order = polling.SideBySide
	}
	return c, err
}

func (s *HTTP) post(x *web.Exchange) error {
	c, err := s.read(x, "message")
	switch {
	case err != nil:
		return err
	case c.extra == nil:
		return errors.New("message is missing")
	}
	if err := s.registry.Post(x.Context(), c.caller, c.extra, c.order); err != nil {
		return err
	}
	x.JSON(http.StatusOK, []byte(`{"result":"ok"}`))
	return nil
}

func (s *HTTP) get(x *web.Exchange) error {
	x.EventStream()
	c, err := s.read(x, "wait")
	if err != nil {
		return err
	}
	after, err := strconv.ParseUint(cmp.Or(x.LastEventID(), "0"), 10, 64)
	if err != nil {
		return errors.New("Last-Event-ID is not an id that this server gave out")
	}
	seconds, err := strconv.ParseFloat(cmp.Or(string(c.extra), "0"), 64)
	if err != nil || !(seconds >= 0) {
		return errors.New("wait must be a number of seconds")
	}
	wait := time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))

	switch {
	case wait > 0:
		return s.longPoll(x, c.caller, after, wait, false)
	case x.WantsStream() && s.hold >= 0:
		return s.stream(x, c.caller, after)
	}
	batch, err := s.registry.Poll(x.Context(), c.caller, after)
	if failed(err) {
		return err
	}
	x.Response.SetBodyRaw(appendLast(retryLine, batch, nil))
	x.OnSent = batch.Confirm
	return nil
}

// longPoll hands the request to its loop for at most wait. brief is for a request
// that would be a stream if its browser had a connection to spare.
func (s *HTTP) longPoll(x *web.Exchange, caller polling.Caller, after uint64, wait time.Duration, brief bool) error {
	p := &longPoll{registry: s.registry, eventSource: x.FromEventSource(), opening: retryLine}
	if err := s.registry.Open(x.Context(), &p.reader, caller, after); err != nil {
		return err
	}
	if brief {
		p.opening = opening(briefRetry, p.reader.After())
	}
	x.Later(s.polls, func(c *loop.Conn, reply web.Reply) loop.Session {
		p.reply = reply
		p.start(c, p, wait)
		return p
	})
	if !p.started() {
		p.Closed()
	}
	return nil
}

// stream hands the request to its loop as an event stream.
func (s *HTTP) stream(x *web.Exchange, caller polling.Caller, after uint64) error {
	st := &stream{transport: s, browser: browserOf(x)}
	hold, again := s.hold, retry
	if st.browser != 0 {
		nodes := max(1, s.Nodes())
		if !s.browsers.take(st.browser, nodes) {
			return s.longPoll(x, caller, after, briefHold, true)
		}
		if nodes > manyNodes {
			hold, again = min(cmp.Or(hold, sharedHold), sharedHold), briefRetry
		}
	}
	if err := s.registry.Open(x.Context(), &st.reader, caller, after); err != nil {
		s.browsers.release(st.browser)
		return err
	}
	x.Stream(s.streams, func(c *loop.Conn) loop.Session {
		c.Write(opening(again, st.reader.After()))
		st.start(c, st, hold)
		return st
	})
	if !st.started() {
		st.Closed()
	}
	return nil
}

// opening gives an EventSource an id before any event. If the connection breaks during
// the first batch, the client resumes from that id and gets the batch again.
func opening(again time.Duration, id uint64) []byte {
	return sse.AppendPosition(sse.AppendID(sse.AppendRetry(nil, again), id))
}
