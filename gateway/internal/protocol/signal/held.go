package signal

import (
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// retry is the first line of every answer to a GET.
const retry = "retry: 3000\n"

// appendEvents appends the events for a read. The id goes on the last.
func appendEvents(dst []byte, batch polling.Batch, err error) []byte {
	switch {
	case err != nil && !errors.Is(err, polling.ErrEnded):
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

// wholeBody returns the body of a response that is not a stream.
func wholeBody(batch polling.Batch, err error) []byte {
	body := appendEvents([]byte(retry), batch, err)
	if len(body) == len(retry) {
		body = append(body, '\n')
	}
	return body
}

// heldRequest is the session of a stream or a long poll. It belongs to its loop.
type heldRequest struct {
	reader polling.Reader
	timer  *time.Timer
	reply  *web.Reply // nil for a stream
}

func (h *heldRequest) start(c *loop.Conn, atMost time.Duration) loop.Session {
	if atMost > 0 {
		h.timer = c.After(atMost, h.Finish)
	}
	h.reader.Start(c, h)
	return h
}

func (h *heldRequest) Batch(batch polling.Batch, err error) {
	c := h.reader.Conn()
	l := c.Loop()
	switch {
	case h.reply != nil:
		h.reader.Close() // before the next request on this connection can see it
		h.reply.Send(c, wholeBody(batch, err))
	case err == nil:
		c.Queue(l.Raw(appendEvents(l.Scratch(), batch, nil)))
	default:
		c.Write(appendEvents(l.Scratch(), batch, err))
		c.Close(loop.Normal)
	}
}

func (h *heldRequest) Message([]byte, bool) {}
func (h *heldRequest) Drained()             { h.reader.Fetch() }
func (h *heldRequest) Finish()              { h.reader.End() }

func (h *heldRequest) Closed() {
	if h.timer != nil {
		h.timer.Stop()
	}
	h.reader.Close()
}
