package web

import (
	"net/http"
	"testing"

	"github.com/valyala/fasthttp"
)

// The server pools a request's state, so what stays in its buffer lasts as long as requests keep coming.
func TestAStandardHandlersResponseIsNotLeftInThePooledBuffer(t *testing.T) {
	const size = 1 << 20
	served := new(fasthttp.RequestCtx)
	served.Response.KeepBodyBuffer = true // as in a server
	x := &Exchange{served: served, Request: &served.Request, Response: &served.Response, ctx: t.Context()}
	if err := x.head.Parse([]byte("GET / HTTP/1.1\r\nHost: a\r\n\r\n")); err != nil {
		t.Fatal(err)
	}
	Standard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, size)) }))(x)
	if sent := len(x.Response.Body()); sent != size {
		t.Fatalf("the body has %d bytes", sent)
	}
	x.Response.ResetBody()
	if kept := cap(x.Response.Body()); kept >= size {
		t.Errorf("%d bytes are kept", kept)
	}
}
