package signal

import (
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
	registry      *polling.Registry
	limits        *limit.Set
	hold          time.Duration
	stream, polls *loop.Endpoint
}

// NewHTTP returns the transport. An EventSource's request is held for at most
// hold: for 0 as long as it likes, and not at all if that is negative.
func NewHTTP(server *loop.Server, registry *polling.Registry, hold time.Duration) *HTTP {
	return &HTTP{
		registry: registry, limits: server.Limits, hold: hold,
		stream: web.StreamEndpoint(server, "sse"), polls: server.Endpoint(loop.Endpoint{Protocol: "polling"}),
	}
}

// MaxBody leaves room for the longest message with each of its bytes
// percent-encoded, and for the other fields.
func (s *HTTP) MaxBody() int {
	return 3*utf8.UTFMax*(s.limits.PacketChars.Max+s.limits.RoomChars.Max) + 4096
}

// Request answers a request.
func (s *HTTP) Request(x *web.Exchange) {
	switch {
	case !x.Allow(http.MethodGet, http.MethodPost):
	case x.Method() == http.MethodPost:
		if err := s.post(x); err != nil {
			x.Error(s.registry.Status(err), err)
		} else {
			x.JSON(http.StatusOK, []byte(`{"result":"ok"}`))
		}
	default:
		// The status stays 200, for an EventSource gives up on any other.
		x.EventStream()
		if err := s.get(x); err != nil {
			x.Response.SetBodyRaw(wholeBody(polling.Batch{}, err))
		}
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
		if err = s.limits.RoomChars.CheckChars(id); err != nil {
			err = fmt.Errorf("subscriber_id: %w", err)
		}
	}
	if c.caller = (polling.Caller{ID: string(params[0].Value), Grant: x.Grant}); x.Grant != nil {
		c.caller.Token = x.Token()
	}
	if c.extra = params[2].Value; params[1].Value != nil { // Gutenberg's client always names the action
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
	return s.registry.Post(x.Context(), c.caller, c.extra, c.order)
}

func (s *HTTP) get(x *web.Exchange) error {
	c, err := s.read(x, "wait")
	if err != nil {
		return err
	}
	after, err := strconv.ParseUint(cmp.Or(string(x.Request.Header.Peek("Last-Event-ID")), "0"), 10, 64)
	if err != nil {
		return errors.New("Last-Event-ID is not an id that this server gave out")
	}
	seconds, err := strconv.ParseFloat(cmp.Or(string(c.extra), "0"), 64)
	if err != nil || !(seconds >= 0) {
		return errors.New("wait must be a number of seconds")
	}
	wait := time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))

	if wait == 0 && (!x.WantsStream() || s.hold < 0) {
		batch, err := s.registry.Poll(x.Context(), c.caller, after)
		x.Response.SetBodyRaw(wholeBody(batch, err))
		return nil
	}
	h := new(heldRequest)
	if err := s.registry.Open(x.Context(), &h.reader, c.caller, after); err != nil {
		return err
	}
	s.holdFor(x, h, wait)
	return nil
}

// holdFor hands the request to its loop: a long poll, or with no wait a stream.
func (s *HTTP) holdFor(x *web.Exchange, h *heldRequest, wait time.Duration) {
	if wait > 0 {
		x.Later(s.polls, func(c *loop.Conn, reply web.Reply) loop.Session {
			h.reply = &reply
			return h.start(c, wait)
		})
	} else {
		x.Stream(s.stream, func(c *loop.Conn) loop.Session {
			// With an id from the start, even the first batch survives a dead connection.
			c.Write(append(sse.AppendID([]byte(retry), h.reader.After()), '\n'))
			return h.start(c, s.hold)
		})
	}
	if h.reader.Conn() == nil { // the client left before the loop took the request
		h.reader.Close()
	}
}
