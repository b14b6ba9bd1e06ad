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

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/mailbox"
	"github.com/signalbox-gateway/signalbox/gateway/internal/web"
)

const (
	action = "gutenberg_signaling_server"
	// maxWait bounds a long poll, which has no heartbeat.
	maxWait = 5 * time.Minute
)

// HTTP serves signalling by POST and GET.
type HTTP struct {
	office        *mailbox.Office
	limits        *limit.Set
	hold          time.Duration
	stream, polls *loop.Endpoint
}

// NewHTTP returns the transport. An EventSource's request is held for at most
// hold: for 0 as long as it likes, and not at all if that is negative.
func NewHTTP(server *loop.Server, office *mailbox.Office, hold time.Duration) *HTTP {
	return &HTTP{
		office: office, limits: server.Limits, hold: hold,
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
			x.Error(s.office.Status(err), err)
		} else {
			x.JSON(http.StatusOK, []byte(`{"result":"ok"}`))
		}
	default:
		// The status stays 200, for an EventSource gives up on any other.
		x.EventStream()
		if err := s.get(x); err != nil {
			x.Response.SetBodyRaw(whole(mailbox.Batch{}, err))
		}
	}
}

func (s *HTTP) caller(x *web.Exchange, form web.Form) (mailbox.Caller, error) {
	caller := mailbox.Caller{ID: string(form["subscriber_id"]), Grant: x.Grant}
	if x.Grant != nil {
		caller.Token = x.Token()
	}
	switch given, ok := form["action"]; {
	case string(given) != action && (ok || strings.HasSuffix(x.Path, "/admin-ajax.php")):
		return caller, errors.New("action must be " + action)
	case caller.ID == "":
		return caller, errors.New("subscriber_id is missing")
	case !utf8.ValidString(caller.ID):
		return caller, errors.New("subscriber_id is not valid UTF-8")
	}
	if err := s.limits.RoomChars.CheckChars(form["subscriber_id"]); err != nil {
		return caller, fmt.Errorf("subscriber_id: %w", err)
	}
	return caller, nil
}

func (s *HTTP) post(x *web.Exchange) error {
	form, err := x.Form("subscriber_id", "action", "message")
	if err != nil {
		return err
	}
	caller, err := s.caller(x, form)
	if err != nil {
		return err
	}
	message, ok := form["message"]
	if !ok {
		return errors.New("message is missing")
	}
	return s.office.Post(x.Context(), caller, message)
}

func (s *HTTP) get(x *web.Exchange) error {
	form, err := x.Form("subscriber_id", "action", "wait")
	if err != nil {
		return err
	}
	caller, err := s.caller(x, form)
	if err != nil {
		return err
	}
	after, err := strconv.ParseUint(cmp.Or(string(x.Request.Header.Peek("Last-Event-ID")), "0"), 10, 64)
	if err != nil {
		return errors.New("Last-Event-ID is not an id that this server gave out")
	}
	seconds, err := strconv.ParseFloat(cmp.Or(string(form["wait"]), "0"), 64)
	if err != nil || !(seconds >= 0) {
		return errors.New("wait must be a number of seconds")
	}
	wait := time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))

	if wait == 0 && (!x.WantsStream() || s.hold < 0) {
		batch, err := s.office.Poll(x.Context(), caller, after)
		x.Response.SetBodyRaw(whole(batch, err))
		return nil
	}
	reader, err := s.office.Open(x.Context(), caller, after)
	if err != nil {
		return err
	}
	s.holdFor(x, reader, wait)
	return nil
}

// holdFor hands the request to its loop: a long poll, or with no wait a stream.
func (s *HTTP) holdFor(x *web.Exchange, reader *mailbox.Reader, wait time.Duration) {
	h := &held{reader: reader}
	if wait > 0 {
		x.Later(s.polls, func(c *loop.Conn, reply web.Reply) loop.Session {
			h.reply = &reply
			return h.start(c, wait)
		})
	} else {
		x.Stream(s.stream, func(c *loop.Conn) loop.Session {
			c.Write([]byte(retry + "\n"))
			return h.start(c, s.hold)
		})
	}
	if h.conn == nil { // the client went first
		reader.Close()
	}
}
