// Package request reads the parts of an incoming HTTP/1 connection: the optional
// PROXY header, each head, and each body. It works on whatever bytes have
// arrived, so an event loop never waits for a client.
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

	// Path is "*" in a request about the server as a whole.
	Method, Path, Query []byte
	// Host is the target's own host if it has one, and otherwise the header.
	Host, Origin, Authorization []byte

	Length      int64 // Content-Length
	Chunked     bool
	Continue    bool // the client waits for a 100 before it sends the body
	Upgrade     bool // to WebSocket
	EventStream bool // the client accepts server-sent events
	Close       bool // no request may follow this one
	HTTP10      bool

	// For Check.
	hostHeader    []byte
	hasHost       bool
	repeated      string // the name of a header that may have one value only
	unknownExpect bool   // an Expect other than 100-continue
	encoded       bool   // a Content-Encoding other than identity
	partial       bool   // a Content-Range
	socket        socketFields
}

// HeadEnd returns the length of the head at the start of data, or 0 if its
// end has not arrived. The first seen bytes were searched by an earlier call.
func HeadEnd(data []byte, seen int) (int, error) {
	if len(data) > 0 && !tokenChars[data[0]] {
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
	*h = Head{Raw: raw, Length: -1}
	line, rest := cutLine(raw)
	if err := h.parseRequestLine(line); err != nil {
		return err
	}
	for line, rest = cutLine(rest); len(line) > 0; line, rest = cutLine(rest) {
		name, value, found := bytes.Cut(line, []byte{':'})
		if !found || !IsToken(name) {
			return errors.New("malformed header line")
		}
		if hasControl(value) {
			return errors.New("a header's value holds a control character")
		}
		if err := h.parseField(name, trimSpace(value)); err != nil {
			return err
		}
	}
	if h.Chunked && (h.Length >= 0 || h.HTTP10) {
		return errors.New("Transfer-Encoding cannot go with Content-Length or HTTP/1.0")
	}
	if h.Host == nil {
		h.Host = h.hostHeader
	}
	h.Length = max(h.Length, 0)
	h.Close = h.Close || h.HTTP10
	h.Continue = h.Continue && !h.HTTP10
	// A server may ignore Upgrade, and a handshake is always an HTTP/1.1 GET.
	h.Upgrade = h.socket.offered && !h.HTTP10 && string(h.Method) == "GET"
	return nil
}

// HasBody reports whether a body follows the head.
func (h *Head) HasBody() bool { return h.Length > 0 || h.Chunked }

// FromEventSource reports whether the request is one that an EventSource makes.
// Such a client accepts nothing but events, and never reconnects after a status
// other than 200.
func (h *Head) FromEventSource() bool {
	if !h.EventStream || h.Upgrade || string(h.Method) != "GET" {
		return false
	}
	for mediaRange := range h.Elements("accept") {
		if !acceptsEvents(mediaRange) {
			return false
		}
	}
	return true
}

func cutLine(data []byte) (line, rest []byte) {
	end := bytes.IndexByte(data, '\n')
	return data[:end-1], data[end+1:]
}

func (h *Head) parseRequestLine(line []byte) error {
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
	if known := equalFold(scheme, "http") || equalFold(scheme, "https") || equalFold(scheme, "ws") || equalFold(scheme, "wss"); !ok || !known {
		return errors.New("the request target does not start with /")
	}
	if slash := bytes.IndexByte(rest, '/'); slash >= 0 {
		h.Host, h.Path = rest[:slash], rest[slash:]
	} else {
		h.Host, h.Path = rest, h.Path[len(scheme)+1:][:1]
	}
	if len(h.Host) == 0 || !validHost(h.Host) {
		return errors.New("the request target's host is not a name or address with an optional port")
	}
	return nil
}

func (h *Head) parseField(name, value []byte) error {
	var lower [len("sec-websocket-extensions")]byte // the longest below
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range name {
		lower[i] = c | 0x20 // lower case; no other byte of a token becomes a letter or '-'
	}
	switch string(lower[:len(name)]) {
	case "host":
		if h.hasHost {
			h.repeated = "Host"
		}
		h.hostHeader, h.hasHost = value, true
	case "origin":
		h.setSingle(&h.Origin, "Origin", value)
	case "authorization":
		h.setSingle(&h.Authorization, "Authorization", value)
	case "connection":
		h.Close = h.Close || listHas(value, "close")
		h.socket.connectionUpgrade = h.socket.connectionUpgrade || listHas(value, "upgrade")
	case "upgrade":
		h.socket.offered = h.socket.offered || listHas(value, "websocket")
	case "sec-websocket-key":
		h.setSingle(&h.socket.key, "Sec-WebSocket-Key", value)
	case "sec-websocket-version":
		h.setSingle(&h.socket.version, "Sec-WebSocket-Version", value)
	case "sec-websocket-protocol":
		h.socket.hasProtocols = true
	case "sec-websocket-extensions":
		h.socket.hasExtensions = true
	case "accept":
		h.EventStream = h.EventStream || acceptsEvents(value)
	case "expect":
		for expectation := range Split(value, ',') {
			known := equalFold(expectation, "100-continue")
			h.Continue, h.unknownExpect = h.Continue || known, h.unknownExpect || !known
		}
	case "content-encoding":
		for coding := range Split(value, ',') {
			h.encoded = h.encoded || !equalFold(coding, "identity")
		}
	case "content-range":
		h.partial = true
	case "content-length":
		n, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil || h.Length >= 0 {
			return errors.New("Content-Length is repeated or not a number")
		}
		h.Length = int64(n)
	case "transfer-encoding":
		return h.parseTransferEncoding(value)
	}
	return nil
}

// setSingle notes a header that is repeated with another value.
func (h *Head) setSingle(field *[]byte, name string, value []byte) {
	if *field != nil && !bytes.Equal(*field, value) {
		h.repeated = name
	}
	*field = value
}

var errTransferEncoding = errors.New("the only Transfer-Encoding understood is chunked")

func (h *Head) parseTransferEncoding(value []byte) error {
	for coding := range Split(value, ',') {
		if h.Chunked || !equalFold(coding, "chunked") {
			return errTransferEncoding
		}
		h.Chunked = true
	}
	if !h.Chunked {
		return errTransferEncoding
	}
	return nil
}

func acceptsEvents(accept []byte) bool {
	for mediaRange := range Split(accept, ',') {
		mediaType, parameters, _ := bytes.Cut(mediaRange, []byte{';'})
		if !equalFold(trimSpace(mediaType), "text/event-stream") {
			continue
		}
		for parameter := range Split(parameters, ';') {
			if name, value := Parameter(parameter); equalFold(name, "q") {
				return len(bytes.Trim(value, "0.")) > 0
			}
		}
		return true
	}
	return false
}
