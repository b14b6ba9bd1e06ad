package web

import (
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// EventStream marks the response as server-sent events.
func (x *Exchange) EventStream() { setEventStream(x.Response) }

func setEventStream(r *fasthttp.Response) {
	r.Header.SetContentType(sse.ContentType)
	r.Header.Set("Cache-Control", "no-store")
	r.Header.Set("X-Accel-Buffering", "no")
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
	x.Response.SetConnectionClose() // which is all that ends the body
	gzip := e.Batches && x.negotiateGzip()
	x.handOver(e, func(c *loop.Conn) loop.Session {
		c.Write(x.Response.Header.Header())
		c.Stream(e)
		if gzip {
			c.Gzip()
		}
		return open(c)
	})
}

// negotiateGzip sets the response's headers, and reports whether the body is to be compressed.
func (x *Exchange) negotiateGzip() bool {
	header, accepted := &x.Response.Header, x.head.AcceptsGzip()
	header.Set("Vary", strings.TrimPrefix(string(header.Peek("Vary"))+", Accept-Encoding", ", "))
	if accepted {
		header.SetContentEncoding("gzip")
	}
	return accepted
}

// Reply is a response that lacks only its status and body.
type Reply struct {
	header *replyHeader
	reuse  bool
}

// replyHeader never changes. Most requests get the same header as the one before, and share it while they wait.
type replyHeader struct {
	fields fasthttp.ResponseHeader
	text   string
}

func (r *Router) shareHeader(header *fasthttp.ResponseHeader) *replyHeader {
	shared, text := r.lastHeader.Load(), header.Header()
	if shared == nil || shared.text != string(text) {
		shared = &replyHeader{text: string(text)}
		header.CopyTo(&shared.fields)
		r.lastHeader.Store(shared)
	}
	return shared
}

// Later is Stream for a response that comes whole, when it is ready.
func (x *Exchange) Later(e *loop.Endpoint, open func(*loop.Conn, Reply) loop.Session) {
	reply := Reply{header: x.router.shareHeader(&x.Response.Header), reuse: x.reusable()}
	x.handOver(e, func(c *loop.Conn) loop.Session {
		c.ReleaseBody()
		return open(c, reply)
	})
}

// Send completes the response, on c's loop, and so ends the session.
func (r Reply) Send(c *loop.Conn, status int, body []byte) {
	c.Respond(r.response(status, body))
	c.Finish(r.reuse)
}

// SendLast is Send for a [loop.Responder], whose connection is about to close.
func (r Reply) SendLast(c *loop.Conn, status int, body []byte) {
	r.reuse = false
	c.Respond(r.response(status, body))
}

func (r Reply) response(status int, body []byte) *fasthttp.Response {
	response := fasthttp.AcquireResponse()
	r.header.fields.CopyTo(&response.Header)
	setStatus(response, status)
	response.SetBodyRaw(body)
	if !r.reuse {
		response.SetConnectionClose()
	}
	return response
}

func (x *Exchange) handOver(e *loop.Endpoint, open func(*loop.Conn) loop.Session) {
	x.held = true
	adopt := func() {
		x.conn.Adopt(e, open(x.conn))
		bind(x.conn, x.Grant)
	}
	if x.onLoop {
		adopt()
		return
	}
	x.conn.Post(func() {
		defer x.cancel()
		adopt()
	})
	<-x.ctx.Done()
}
