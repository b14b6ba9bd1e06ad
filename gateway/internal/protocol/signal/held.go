package signal

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// retry is when a client should ask again. It is the first line of every answer to a GET.
const retry = 3 * time.Second

// retryLine is shared, and has no room to append to.
var retryLine = slices.Clip(sse.AppendRetry(nil, retry))

func failed(err error) bool { return err != nil && !errors.Is(err, polling.ErrEnded) }

// appendEvents appends the events for a read. The id goes on the last.
func appendEvents(dst []byte, batch polling.Batch, err error) []byte {
	switch {
	case failed(err):
		return sse.AppendError(dst, err.Error())
	case batch.Empty():
		return dst
	case batch.Messages == nil:
		return sse.AppendError(sse.AppendID(dst, batch.ID), batch.Notice)
	case batch.Notice != "":
		dst = sse.AppendError(dst, batch.Notice)
	}
	return sse.AppendEvent(sse.AppendID(dst, batch.ID), "message", batch.Messages)
}

// appendLast is appendEvents for a response that ends there, with a blank line.
func appendLast(dst []byte, batch polling.Batch, err error) []byte {
	if body := appendEvents(dst, batch, err); len(body) > len(dst) {
		return body
	}
	return append(dst, '\n')
}

// heldRequest is what streams and long polls share. It belongs to its loop.
type heldRequest struct {
	reader polling.Reader
	timer  *time.Timer
}

func (h *heldRequest) start(c *loop.Conn, listener polling.Listener, atMost time.Duration) {
	if atMost > 0 {
		h.timer = c.After(atMost, h.Finish)
	}
	h.reader.Start(c, listener)
}

// started reports whether the loop has taken the request. If not, the client left first.
func (h *heldRequest) started() bool { return h.reader.Conn() != nil }

func (h *heldRequest) Message([]byte, bool) {}
func (h *heldRequest) Drained()             { h.reader.Fetch() }
func (h *heldRequest) Finish()              { h.reader.End() }

func (h *heldRequest) Closed() {
	if h.timer != nil {
		h.timer.Stop()
	}
	h.reader.Close()
}

// stream is the session of an event stream.
type stream struct {
	heldRequest
	transport *HTTP
	browser   browser // counted in transport.browsers, unless it is 0
}

func (s *stream) Batch(batch polling.Batch, err error) {
	c := s.reader.Conn()
	l := c.Loop()
	events := appendEvents(l.Scratch(), batch, err)
	switch {
	case err != nil:
		c.Write(events)
		c.Close(loop.Normal)
	case batch.Notice == "" && !batch.More:
		c.QueuePublication(l.Raw(events), batch.Delay)
	default:
		c.Queue(l.Raw(events))
	}
}

func (s *stream) Closed() {
	s.heldRequest.Closed()
	s.transport.browsers.release(s.browser)
}

// longPoll is the session of a request that is answered once, when there is something to read.
type longPoll struct {
	heldRequest
	registry    *polling.Registry
	reply       web.Reply
	opening     []byte // the fields that the body starts with
	eventSource bool
}

func (p *longPoll) Batch(batch polling.Batch, err error) {
	p.reader.Close() // before the next request on this connection can see it
	status := http.StatusOK
	if failed(err) && !p.eventSource {
		status = p.registry.Hub.Status(err)
	}
	c := p.reader.Conn()
	p.reply.Send(c, status, appendLast(append(c.Loop().Scratch(), p.opening...), batch, err))
}

// Interrupted implements [loop.Responder].
func (p *longPoll) Interrupted(r loop.Reason) {
	status := http.StatusServiceUnavailable
	switch {
	case p.eventSource:
		status = http.StatusOK
	case r == loop.TokenExpired, r.Label == loop.Removed.Label:
		status = http.StatusUnauthorized
	}
	p.reply.SendLast(p.reader.Conn(), status, sse.AppendError(p.opening, r.Text))
}
