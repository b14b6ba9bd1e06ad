package web

import (
	"bytes"
	"io"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// Standard serves a route with a net/http handler, such as Prometheus's or
// pprof's. The response is sent when the handler returns.
func Standard(handler http.Handler) func(*Exchange) {
	return func(x *Exchange) {
		r := x.StandardRequest()
		r.Body = io.NopCloser(bytes.NewReader(x.Request.Body()))
		w := &standardWriter{x: x, header: http.Header{}}
		handler.ServeHTTP(w, r.WithContext(x.ctx))
		for name, values := range w.header {
			for _, value := range values {
				x.Response.Header.Add(name, value)
			}
		}
	}
}

// StandardRequest returns the request's head in net/http's form, with no body.
func (x *Exchange) StandardRequest() *http.Request { return standardRequest(&x.head, x.addr) }

// StandardRequest returns the request's head in net/http's form, with no body.
func (in Incoming) StandardRequest() *http.Request { return standardRequest(in.Head, in.Conn.Addr()) }

func standardRequest(h *request.Head, client netip.Addr) *http.Request {
	target, _, _ := bytes.Cut(h.Raw[len(h.Method)+1:], []byte{' '})
	r := &http.Request{
		Method: string(h.Method), RequestURI: string(target), Host: string(h.Host), RemoteAddr: client.String(),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: http.Header{}, Body: http.NoBody, Close: h.Close,
	}
	if h.HTTP10 {
		r.Proto, r.ProtoMinor = "HTTP/1.0", 0
	}
	path := string(request.NormalPath(h.Path))
	var err error
	r.URL, err = url.ParseRequestURI(path)
	if err != nil { // a % that starts no escape
		r.URL = &url.URL{Path: path}
	}
	r.URL.RawQuery = string(h.Query)
	for name, value := range h.Fields() {
		r.Header.Add(string(name), string(value))
	}
	r.Header.Del("Host")
	return r
}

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
