package web

import (
	"bytes"
	"log/slog"
	"math"
	"math/bits"
	"net"
	"net/http"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// pieceSize is how much of a response goes to the loop at a time.
const pieceSize = 256 << 10

// httpServers has a server for each size of head, by its number of bits. A server reads
// every head into a buffer of one size, and memory should follow the bytes that arrive.
type httpServers [bits.UintSize - 1]*fasthttp.Server

func newHTTPServers(log *slog.Logger) (servers httpServers) {
	logger := slog.NewLogLogger(log.Handler(), slog.LevelError)
	for i := range servers {
		servers[i] = &fasthttp.Server{
			Handler:               func(served *fasthttp.RequestCtx) { served.Conn().(*wire).x.answer(served) },
			ReadBufferSize:        1 << i,
			Concurrency:           math.MaxInt32, // the loops bound the connections
			NoDefaultServerHeader: true,
			LazyRequestTime:       true,
			Logger:                logger,
		}
	}
	return servers
}

// serve answers on a goroutine, and gives the response to the loop.
func (x *Exchange) serve(body []byte) {
	whole := x.run(make([]byte, 0, len(x.head.Raw)+256), body)
	if x.held {
		x.wire = wire{} // a session may keep x for long
		return
	}
	x.conn.PostSized(len(x.wire.out), func() { x.finish(whole) })
}

// run has fasthttp parse the request and write the response, both in buffer.
func (x *Exchange) run(buffer, body []byte) (whole bool) {
	head := x.head.AppendBodiless(buffer)
	x.wire = wire{x: x, head: *bytes.NewBuffer(head), body: body, out: head[:0]} // the head is read before anything is written
	return x.router.http[bits.Len(uint(len(head)))].ServeConn(&x.wire) == nil
}

// finish sends the rest of the response. It runs on the loop.
func (x *Exchange) finish(whole bool) {
	if x.OnSent != nil && whole && !x.conn.PeerClosed() {
		x.OnSent()
	}
	x.conn.Write(x.wire.out)
	x.conn.Finish(x.reuse && whole) // a close shows the client that the response was cut short
}

// growStack gives a new goroutine the stack that fasthttp needs, while there are no
// frames to move. Growing in steps would cost more than parsing the request does.
//
//go:noinline
func growStack(unknown int) byte {
	if unknown == 0 { // always, so the room is reserved and never cleared
		return 0
	}
	var room [10 << 10]byte
	return room[unknown]
}

// answer is fasthttp's handler. A panic must stop here, or the server would never forget the connection.
func (x *Exchange) answer(served *fasthttp.RequestCtx) {
	x.served, x.Request, x.Response = served, &served.Request, &served.Response
	x.Request.SetBodyRaw(x.wire.body)
	if s := x.router.server; !s.Metrics.Contain(s.Log, "an HTTP handler", x.handle) {
		x.Reject(http.StatusInternalServerError, loop.ErrPanicked, "")
	}
	x.reuse = x.reusable()
	if !x.reuse {
		x.Response.SetConnectionClose()
	}
	if !x.held && !x.onLoop && !x.Response.IsBodyStream() && !served.IsHead() {
		if size := len(x.Response.Body()); size >= pieceSize {
			x.conn.Post(func() { x.conn.Retain(size) })
		}
	}
}

func (x *Exchange) reusable() bool {
	return !x.head.Close && !x.Response.ConnectionClose() && !x.router.server.Draining()
}

// wire is the connection that fasthttp serves. It holds one request and then ends.
type wire struct {
	net.Conn // nil: fasthttp calls only the methods below

	x       *Exchange
	head    bytes.Buffer
	body    []byte
	out     []byte        // the part of the response that the loop does not have yet
	drained chan struct{} // only the loop uses it
}

func (w *wire) Read(p []byte) (int, error) { return w.head.Read(p) }
func (w *wire) Close() error               { return nil }
func (w *wire) LocalAddr() net.Addr        { return nil }
func (w *wire) RemoteAddr() net.Addr       { return nil }

// Write passes a long response on in pieces, each when the socket has taken
// the one before, so that it never meets the backlog limit.
func (w *wire) Write(data []byte) (int, error) {
	switch {
	case w.x.held || w.x.declined:
		return 0, net.ErrClosed
	case w.x.onLoop:
		w.out = append(w.out, data...)
		return len(data), nil
	}
	for rest := data; len(rest) > 0; {
		n := min(len(rest), pieceSize-len(w.out))
		w.out, rest = append(w.out, rest[:n]...), rest[n:]
		if len(w.out) < pieceSize {
			break
		}
		c, drained := w.x.conn, make(chan struct{})
		c.Post(func() {
			w.drained = drained
			c.Write(w.out)
			if !c.Congested() {
				close(drained)
			}
		})
		select {
		case <-drained:
			w.out = w.out[:0]
		case <-w.x.ctx.Done():
			return 0, net.ErrClosed
		}
	}
	return len(data), nil
}
