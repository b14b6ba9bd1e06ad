package web

import (
	"bufio"
	"bytes"
	"net"
	"net/http"
	"strconv"
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// pieceSize is how much of a response goes to the loop at a time.
const pieceSize = 256 << 10

var writers = sync.Pool{New: func() any { return bufio.NewWriter(nil) }}

// reusable reports whether another request may follow on the connection.
func (x *Exchange) reusable() bool {
	return !x.head.Close && !x.Response.ConnectionClose() && !x.router.server.Draining()
}

func (x *Exchange) respond() {
	if x.held {
		return
	}
	reuse := x.reusable()
	if !reuse {
		x.Response.SetConnectionClose()
	}
	x.Response.SkipBody = x.Method() == "HEAD"
	if !x.Response.IsBodyStream() && !x.Response.SkipBody {
		if size := len(x.Response.Body()); size >= pieceSize {
			x.conn.Post(func() { x.conn.Retain(size) })
		}
	}
	w := writers.Get().(*bufio.Writer)
	defer writers.Put(w)
	w.Reset((*pacedWriter)(x))
	defer w.Reset(nil)
	whole := x.Response.Write(w) == nil && w.Flush() == nil
	x.conn.PostSized(len(x.out), func() {
		if x.OnSent != nil && whole && !x.conn.PeerClosed() {
			x.OnSent()
		}
		x.conn.Write(x.out)
		x.conn.Finish(reuse && whole) // a close shows the client that the response was cut short
	})
}

// pacedWriter passes a long response on in pieces, each when the socket has taken
// the one before, so that it never meets the backlog limit.
type pacedWriter Exchange

func (p *pacedWriter) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0; {
		n := min(len(rest), pieceSize-len(p.out))
		p.out, rest = append(p.out, rest[:n]...), rest[n:]
		if len(p.out) < pieceSize {
			break
		}
		drained := make(chan struct{})
		p.conn.Post(func() {
			p.drained = drained
			p.conn.Write(p.out)
			if !p.conn.Congested() {
				close(drained)
			}
		})
		select {
		case <-drained:
			p.out = p.out[:0]
		case <-p.ctx.Done():
			return 0, net.ErrClosed
		}
	}
	return len(data), nil
}

// EventStream marks the response as server-sent events.
func (x *Exchange) EventStream() {
	x.Response.Header.SetContentType(sse.ContentType)
	x.Response.Header.Set("Cache-Control", "no-store")
	x.Response.Header.Set("X-Accel-Buffering", "no")
}

// StreamEndpoint returns an endpoint for event streams.
func StreamEndpoint(server *loop.Server, protocol string) *loop.Endpoint {
	return server.Endpoint(loop.Endpoint{Protocol: protocol, Heartbeat: sse.Heartbeat, Goodbye: sse.AppendError})
}

// Stream answers with an event stream that lasts as long as the connection and
// the grant, and needs no goroutine. open runs on the loop, after the head is
// written. Stream returns when it has run, or the client has gone.
func (x *Exchange) Stream(e *loop.Endpoint, open func(*loop.Conn) loop.Session) {
	x.EventStream()
	head := append(x.appendHeader(loop.AppendStatus(make([]byte, 0, 320), http.StatusOK), false), "\r\n"...)
	x.handOver(e, func(c *loop.Conn) loop.Session {
		c.Write(head)
		c.Stream(e)
		return open(c)
	})
}

// Reply is a response that lacks only its status and body.
type Reply struct {
	header []byte
	reuse  bool
}

// Later is Stream for a response that comes whole, when it is ready.
func (x *Exchange) Later(e *loop.Endpoint, open func(*loop.Conn, Reply) loop.Session) {
	reuse := x.reusable()
	reply := Reply{header: x.appendHeader(make([]byte, 0, 192), true), reuse: reuse}
	x.handOver(e, func(c *loop.Conn) loop.Session {
		c.ReleaseBody()
		return open(c, reply)
	})
}

// Send completes the response, on c's loop, and so ends the session.
func (r Reply) Send(c *loop.Conn, status int, body []byte) {
	r.write(c, status, body)
	c.Finish(r.reuse)
}

// SendLast is Send for a [loop.Responder], whose connection is about to close.
func (r Reply) SendLast(c *loop.Conn, status int, body []byte) {
	r.reuse = false
	r.write(c, status, body)
}

func (r Reply) write(c *loop.Conn, status int, body []byte) {
	head := append(loop.AppendStatus(make([]byte, 0, 384), status), r.header...)
	statusHeaders(status, func(name, value string) { head = append(head, name+": "+value+"\r\n"...) })
	if !r.reuse {
		head = append(head, "Connection: close\r\n"...)
	}
	head = strconv.AppendInt(append(head, "Content-Length: "...), int64(len(body)), 10)
	c.Write(append(head, "\r\n\r\n"...))
	c.Write(body)
}

// appendHeader appends the response's header lines, and no blank line.
func (x *Exchange) appendHeader(head []byte, reuse bool) []byte {
	for name, value := range x.Response.Header.All() {
		if !bytes.EqualFold(name, []byte("Content-Length")) {
			head = append(append(append(append(head, name...), ": "...), value...), "\r\n"...)
		}
	}
	if !reuse {
		head = append(head, "Connection: close\r\n"...)
	}
	return head
}

func (x *Exchange) handOver(e *loop.Endpoint, open func(*loop.Conn) loop.Session) {
	x.held = true
	x.conn.Post(func() {
		defer x.cancel()
		x.conn.Adopt(e, open(x.conn))
		bind(x.conn, x.Grant)
	})
	<-x.ctx.Done()
}
