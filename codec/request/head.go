// Package request finds where the parts of an incoming HTTP/1 connection
// end: the optional PROXY header, each head, and each body. It works on
// whatever bytes have arrived, so an event loop never waits for a client.
package request

import (
	"bytes"
	"errors"
	"strconv"
)

// Head is what routing and framing need from a request head. Its slices alias
// Raw, and none is percent-decoded.
type Head struct {
	Raw []byte

	Method, Path, Query         []byte
	Host, Origin, Authorization []byte

	Length      int64 // Content-Length
	Chunked     bool
	Continue    bool // the client waits for a 100 before it sends the body
	Upgrade     bool // to WebSocket
	EventStream bool // the client accepts server-sent events
	Close       bool // no request may follow this one
}

// HeadEnd returns the length of the head at the start of data, or 0 if its
// end has not arrived. The first seen bytes were searched by an earlier call.
func HeadEnd(data []byte, seen int) (int, error) {
	if len(data) > 0 && (data[0] < 'A' || data[0] > 'Z') {
		return 0, errors.New("not an HTTP request")
	}
	for i := seen; ; i++ {
		n := bytes.IndexByte(data[i:], '\n')
		if n < 0 {
			return 0, nil
		}
		if i += n; data[i-1] != '\r' {
			return 0, errors.New("a line of the request head does not end in CRLF")
		}
		if data[i-2] == '\n' {
			return i + 1, nil
		}
	}
}

// Parse fills h from one complete head, as found by HeadEnd. Anything that
// two parsers could frame differently is refused.
func (h *Head) Parse(raw []byte) error {
	*h = Head{Raw: raw, Length: -1}
	line, rest := cutLine(raw)
	http10, err := h.parseRequestLine(line)
	if err != nil {
		return err
	}
	h.Close = http10
	for line, rest = cutLine(rest); len(line) > 0; line, rest = cutLine(rest) {
		colon := bytes.IndexByte(line, ':')
		if colon <= 0 || line[0] <= ' ' || line[colon-1] <= ' ' {
			return errors.New("malformed header line")
		}
		if err := h.parseField(line[:colon], bytes.Trim(line[colon+1:], " \t")); err != nil {
			return err
		}
	}
	if h.Chunked && (h.Length >= 0 || http10) {
		return errors.New("Transfer-Encoding cannot go with Content-Length or HTTP/1.0")
	}
	h.Length = max(h.Length, 0)
	h.Continue = h.Continue && !http10
	return nil
}

func cutLine(data []byte) (line, rest []byte) {
	end := bytes.IndexByte(data, '\n')
	return data[:end-1], data[end+1:]
}

func (h *Head) parseRequestLine(line []byte) (http10 bool, err error) {
	method, rest, _ := bytes.Cut(line, []byte{' '})
	target, version, _ := bytes.Cut(rest, []byte{' '})
	if http10 = string(version) == "HTTP/1.0"; !http10 && string(version) != "HTTP/1.1" {
		return false, errors.New("not an HTTP/1 request line")
	}
	h.Method = method
	h.Path, h.Query, _ = bytes.Cut(target, []byte{'?'})
	if len(h.Path) > 0 && h.Path[0] == '/' {
		return http10, nil
	}
	// The absolute form, which proxies send.
	scheme, authority, ok := bytes.Cut(h.Path, []byte("://"))
	if !ok {
		return false, errors.New("the request target does not start with /")
	}
	if slash := bytes.IndexByte(authority, '/'); slash >= 0 {
		h.Path = authority[slash:]
	} else {
		h.Path = h.Path[len(scheme)+1:][:1]
	}
	return http10, nil
}

func (h *Head) parseField(name, value []byte) error {
	switch {
	case is(name, "host"):
		h.Host = value
	case is(name, "origin"):
		h.Origin = value
	case is(name, "authorization"):
		h.Authorization = value
	case is(name, "upgrade"):
		h.Upgrade = is(value, "websocket")
	case is(name, "accept"):
		h.EventStream = bytes.Contains(value, []byte("text/event-stream"))
	case is(name, "expect"):
		h.Continue = is(value, "100-continue")
	case is(name, "connection"):
		for option := range bytes.SplitSeq(value, []byte{','}) {
			h.Close = h.Close || is(bytes.TrimSpace(option), "close")
		}
	case is(name, "content-length"):
		n, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil || h.Length >= 0 {
			return errors.New("Content-Length is repeated or not a number")
		}
		h.Length = int64(n)
	case is(name, "transfer-encoding"):
		if h.Chunked || !is(value, "chunked") {
			return errors.New("the only Transfer-Encoding understood is chunked")
		}
		h.Chunked = true
	}
	return nil
}
