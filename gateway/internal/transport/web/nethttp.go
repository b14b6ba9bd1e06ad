package web

import (
	"bufio"
	"bytes"
	"net/http"
	"net/netip"
	"net/textproto"
	"net/url"
	"strings"

	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// Standard serves a route with a net/http handler, such as Prometheus's or
// pprof's. The response is sent when the handler returns.
func Standard(handler http.Handler) func(*Exchange) {
	return func(x *Exchange) {
		x.Request.SetRequestURI("/") // the adaptor would refuse a % that starts no escape
		fasthttpadaptor.NewFastHTTPHandlerFunc(func(w http.ResponseWriter, adapted *http.Request) {
			r := x.StandardRequest().WithContext(x.ctx)
			r.Body = adapted.Body
			handler.ServeHTTP(w, r)
		})(x.served)
		x.Response.SetBodyRaw(x.Response.SwapBody(nil)) // or the server would keep a profile's buffer for later requests
	}
}

// StandardRequest returns the request's head in net/http's form, with no body.
func (x *Exchange) StandardRequest() *http.Request { return standardRequest(&x.head, x.addr) }

// StandardRequest returns the request's head in net/http's form, with no body.
func (in Incoming) StandardRequest() *http.Request { return standardRequest(in.Head, in.Conn.Addr()) }

func standardRequest(h *request.Head, client netip.Addr) *http.Request {
	lines := textproto.NewReader(bufio.NewReaderSize(bytes.NewReader(h.Raw), len(h.Raw)))
	requestLine, _ := lines.ReadLine() // the loop has checked the whole head
	header, _ := lines.ReadMIMEHeader()
	header.Del("Host")
	r := &http.Request{
		Method: string(h.Method), RequestURI: strings.Split(requestLine, " ")[1], Host: string(h.Host), RemoteAddr: client.String(),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: http.Header(header), Body: http.NoBody, Close: h.Close,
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
	return r
}
