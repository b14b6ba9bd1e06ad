// Package request reads what an event loop must know of an incoming HTTP/1
// connection: the optional PROXY header, where each head and body ends, and whether a
// request may be served. It works on whatever bytes have arrived, so the loop never
// waits for a client.
//
// fasthttp parses the requests that are let through, other than WebSocket handshakes.
// The tests hold each rule here against fasthttp's own.
package request

import (
	"bytes"
	"errors"
	"mime"
	"slices"
	"strconv"
	"strings"
)

// Head is what routing and framing need from a request head. Its slices alias
// Raw, and none is percent-decoded.
type Head struct {
	Raw []byte

	// Path is "*" in a request about the server as a whole.
	Method, Path, Query []byte
	// Host is the target's own host if it has one, and otherwise the header.
	Host, Origin, Authorization []byte

	Length   int64 // Content-Length
	Chunked  bool
	Continue bool // the client waits for a 100 before it sends the body
	Upgrade  bool // to WebSocket
	Close    bool // no request may follow this one
	HTTP10   bool

	lines []byte // the header lines, each with its CRLF
	index lineIndex
}

// HeadEnd returns the length of the head at the start of data, or 0 if its
// end has not arrived. The first seen bytes were searched by an earlier call.
func HeadEnd(data []byte, seen int) (int, error) {
	if len(data) > 0 && !IsToken(data[:1]) {
		return 0, errors.New("not an HTTP request")
	}
	for i := seen; ; i++ {
		n := bytes.IndexByte(data[i:], '\n')
		if n < 0 {
			return 0, nil
		}
		i += n
		if data[i-1] != '\r' {
			return 0, errors.New("a line of the request head does not end in CRLF")
		}
		if data[i-2] == '\n' {
			return i + 1, nil
		}
	}
}

// Parse fills h from one complete head, as found by HeadEnd. It refuses bad
// syntax, and anything that two parsers could frame differently. Check has the
// rules about what a head means.
func (h *Head) Parse(raw []byte) error {
	*h = Head{Raw: raw}
	if err := h.parseRequestLine(); err != nil {
		return err
	}
	start := 0
	for line := range bytes.Lines(h.lines) {
		name, value, found := bytes.Cut(line[:len(line)-len(crlf)], []byte{':'})
		if !found || !IsToken(name) {
			return errors.New("malformed header line")
		}
		if hasControl(value) {
			return errors.New("a header's value holds a control character")
		}
		h.index.add(name, start)
		start += len(line)
	}
	h.findFields()
	h.Close = h.HTTP10 || h.lists("connection", "close")
	h.Continue = !h.HTTP10 && h.lists("expect", "100-continue")
	// A server may ignore Upgrade, and a handshake is always an HTTP/1.1 GET.
	h.Upgrade = !h.HTTP10 && string(h.Method) == "GET" && h.lists("upgrade", "websocket")
	return h.parseFraming()
}

// Clone returns a copy of a parsed head that shares no bytes with it.
func (h *Head) Clone() Head {
	clone := *h
	clone.Raw, clone.Host = bytes.Clone(h.Raw), nil
	_ = clone.parseRequestLine() // the same bytes parsed before
	clone.findFields()
	return clone
}

func (h *Head) findFields() {
	if h.Host == nil {
		h.Host = h.Field("host")
	}
	h.Origin, h.Authorization = h.Field("origin"), h.Field("authorization")
}

func (h *Head) parseRequestLine() error {
	line, lines, _ := bytes.Cut(h.Raw, crlf)
	h.lines = bytes.TrimSuffix(lines, crlf)
	method, rest, _ := bytes.Cut(line, []byte{' '})
	target, version, _ := bytes.Cut(rest, []byte{' '})
	// A later minor version is read as 1.1.
	minor, ok := bytes.CutPrefix(version, []byte("HTTP/1."))
	if !ok || len(minor) != 1 || minor[0] < '0' || minor[0] > '9' || !IsToken(method) {
		return errors.New("not an HTTP/1 request line")
	}
	h.Method, h.HTTP10 = method, minor[0] == '0'
	if hasControl(target) || bytes.ContainsAny(target, "\t#") {
		return errors.New("the request target holds a control character or a #")
	}
	h.Path, h.Query, _ = bytes.Cut(target, []byte{'?'})
	if len(h.Path) > 0 && h.Path[0] == '/' || string(target) == "*" && string(method) == "OPTIONS" {
		return nil
	}
	return h.parseAbsoluteTarget()
}

// parseAbsoluteTarget reads http://host/path, which proxies send.
func (h *Head) parseAbsoluteTarget() error {
	scheme, rest, ok := bytes.Cut(h.Path, []byte("://"))
	if !ok || !isOneOf(scheme, "http", "https", "ws", "wss") {
		return errors.New("the request target does not start with /")
	}
	h.Host, h.Path = rest, []byte("/")
	if slash := bytes.IndexByte(rest, '/'); slash >= 0 {
		h.Host, h.Path = rest[:slash], rest[slash:]
	}
	if len(h.Host) == 0 || !validHost(h.Host) {
		return errors.New("the request target's host is not a name or address with an optional port")
	}
	return nil
}

// parseFraming finds out how the body will end.
func (h *Head) parseFraming() error {
	sized := false
	for value := range h.Values("content-length") {
		n, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil || sized {
			return errors.New("Content-Length is repeated or not a number")
		}
		h.Length, sized = int64(n), true
	}
	if h.Field("transfer-encoding") == nil {
		return nil
	}
	if codings := slices.Collect(h.Elements("transfer-encoding")); len(codings) != 1 || !isOneOf(codings[0], "chunked") {
		return errors.New("the only Transfer-Encoding understood is chunked")
	}
	if sized || h.HTTP10 {
		return errors.New("Transfer-Encoding cannot go with Content-Length or HTTP/1.0")
	}
	h.Chunked = true
	return nil
}

// HasBody reports whether a body follows the head.
func (h *Head) HasBody() bool { return h.Length > 0 || h.Chunked }

// AppendBodiless appends the head as fasthttp gets it: a whole request without a
// body, so that only the loop ever decides where a request ends. The version and Host
// are fixed, and Content-Type comes once, because fasthttp refuses some that are legal.
func (h *Head) AppendBodiless(dst []byte) []byte {
	dst = append(append(append(dst, h.Method...), ' '), h.Path...)
	if len(h.Query) > 0 {
		dst = append(append(dst, '?'), h.Query...)
	}
	dst = append(dst, " HTTP/1.1\r\nHost: gateway\r\nContent-Type: "...)
	dst = append(append(dst, h.Field("content-type")...), crlf...)
	for line := range bytes.Lines(h.lines) {
		name := line[:bytes.IndexByte(line, ':')]
		if !isOneOf(name, "host", "content-type", "content-length", "transfer-encoding", "trailer", "expect") {
			dst = append(dst, line...)
		}
	}
	return append(dst, crlf...)
}

// AcceptsEvents reports whether the client accepts server-sent events.
func (h *Head) AcceptsEvents() bool {
	events, _ := h.accepted()
	return events
}

// FromEventSource reports whether the request is one that an EventSource makes.
// Such a client accepts nothing but events, and never reconnects after a status
// other than 200.
func (h *Head) FromEventSource() bool {
	events, others := h.accepted()
	return events && !others && !h.Upgrade && string(h.Method) == "GET"
}

func (h *Head) accepted() (events, others bool) {
	for mediaRange := range h.Elements("accept") {
		mediaType, parameters, _ := mime.ParseMediaType(string(mediaRange)) // the type is good even if a parameter is not
		if mediaType == "text/event-stream" && !refuses(parameters) {
			events = true
		} else {
			others = true
		}
	}
	return events, others
}

// AcceptsGzip reports whether the client names gzip among the codings that it can read.
func (h *Head) AcceptsGzip() bool {
	for element := range h.Elements("accept-encoding") {
		coding, parameters, err := mime.ParseMediaType(string(element))
		if coding == "gzip" || coding == "x-gzip" {
			return err == nil && !refuses(parameters)
		}
	}
	return false
}

// refuses reports whether the parameters of an element of an Accept header say q=0.
func refuses(parameters map[string]string) bool {
	quality, weighted := parameters["q"]
	return weighted && strings.Trim(quality, "0.") == ""
}
