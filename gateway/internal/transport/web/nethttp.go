package web

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
)

// Standard serves a route with a net/http handler, such as Prometheus's or
// pprof's. The response is sent when the handler returns.
func Standard(handler http.Handler) func(*Exchange) {
	return func(x *Exchange) {
		r, err := StandardRequest(x.head.Raw)
		if err != nil {
			x.Error(http.StatusBadRequest, err)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(x.Request.Body()))
		w := &standardWriter{x: x, header: http.Header{}}
		handler.ServeHTTP(w, r.WithContext(x.ctx))
		for name := range w.header {
			x.Response.Header.Set(name, w.header.Get(name))
		}
	}
}

// StandardRequest parses a request head for net/http.
func StandardRequest(head []byte) (*http.Request, error) {
	return http.ReadRequest(bufio.NewReaderSize(bytes.NewReader(head), len(head)))
}

// Head returns the request's head as it was sent.
func (x *Exchange) Head() []byte { return x.head.Raw }

type standardWriter struct {
	x      *Exchange
	header http.Header
}

func (w *standardWriter) Header() http.Header    { return w.header }
func (w *standardWriter) WriteHeader(status int) { w.x.Response.SetStatusCode(status) }

func (w *standardWriter) Write(p []byte) (int, error) {
	w.x.Response.AppendBody(p)
	return len(p), nil
}
