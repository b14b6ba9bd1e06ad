package request

import (
	"bytes"
	"encoding/base64"
	"iter"
	"net/http"
	"net/netip"
)

// Fault is what is wrong with a head that parses, and how to answer it.
type Fault struct {
	Status int
	Text   string
	// Header is the lines that the response must have, each ending in CRLF.
	Header string
}

func (f *Fault) Error() string { return f.Text }

func badRequest(text string) *Fault { return &Fault{Status: http.StatusBadRequest, Text: text} }

// Check returns why the request must be refused whatever its path, or nil.
func (h *Head) Check() *Fault {
	switch {
	case h.repeated != "":
		return badRequest("the " + h.repeated + " header is repeated")
	case !h.hasHost && !h.HTTP10:
		return badRequest("the Host header is missing")
	case !validHost(h.hostHeader):
		return badRequest("the Host header is not a name or address with an optional port")
	case h.Upgrade || h.socket.key != nil:
		return h.checkHandshake()
	case h.unknownExpect && !h.HTTP10:
		return &Fault{Status: http.StatusExpectationFailed, Text: "the only Expect understood is 100-continue"}
	case h.encoded && h.HasBody():
		return &Fault{http.StatusUnsupportedMediaType, "a compressed body is not understood; send it without Content-Encoding", "Accept-Encoding: identity\r\n"}
	case h.partial && string(h.Method) == http.MethodPut:
		return badRequest("a PUT replaces the whole value, and cannot have a Content-Range")
	}
	return nil
}

func validHost(host []byte) bool {
	name := host
	if colon := bytes.LastIndexByte(host, ':'); colon > bytes.LastIndexByte(host, ']') {
		name = host[:colon]
		if len(bytes.TrimLeft(host[colon+1:], "0123456789")) > 0 {
			return false
		}
	}
	if len(name) > 2 && name[0] == '[' && name[len(name)-1] == ']' {
		addr, err := netip.ParseAddr(string(name[1 : len(name)-1]))
		return err == nil && addr.Is6()
	}
	return hostChars.holds(name)
}

// socketFields is the headers of a WebSocket handshake.
type socketFields struct {
	key, version                []byte
	offered                     bool // Upgrade lists websocket
	connectionUpgrade           bool // Connection lists upgrade
	hasProtocols, hasExtensions bool
}

func (h *Head) checkHandshake() *Fault {
	const (
		upgrade  = "Upgrade: websocket\r\nConnection: Upgrade\r\n"
		viaProxy = "; a proxy must use HTTP/1.1 and pass on the Upgrade and Connection headers"
	)
	switch s := &h.socket; {
	case string(h.Method) != http.MethodGet:
		return &Fault{http.StatusMethodNotAllowed, "a WebSocket handshake must be a GET", "Allow: GET\r\n"}
	case !s.offered:
		return &Fault{http.StatusUpgradeRequired, `the WebSocket handshake lacks "Upgrade: websocket"` + viaProxy, upgrade}
	case h.HTTP10:
		return &Fault{Status: http.StatusHTTPVersionNotSupported, Text: "the WebSocket handshake came as HTTP/1.0" + viaProxy}
	case !s.connectionUpgrade:
		return badRequest(`the WebSocket handshake lacks "Connection: Upgrade"` + viaProxy)
	case s.version == nil:
		return &Fault{http.StatusBadRequest, "the Sec-WebSocket-Version header is missing", "Sec-WebSocket-Version: 13\r\n"}
	case string(s.version) != "13":
		return &Fault{http.StatusUpgradeRequired, "the only Sec-WebSocket-Version understood is 13", upgrade + "Sec-WebSocket-Version: 13\r\n"}
	case !validKey(s.key):
		return badRequest("Sec-WebSocket-Key is missing, or is not 16 bytes in base64")
	case h.HasBody():
		return badRequest("a WebSocket handshake cannot have a body")
	}
	return nil
}

func validKey(key []byte) bool {
	if len(key) != 24 {
		return false
	}
	var nonce [18]byte
	n, err := base64.StdEncoding.Decode(nonce[:], key)
	return n == 16 && err == nil
}

// Key returns a handshake's Sec-WebSocket-Key.
func (h *Head) Key() []byte { return h.socket.key }

// Subprotocols yields the subprotocols that a handshake offers, the client's favourite first.
func (h *Head) Subprotocols() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if !h.socket.hasProtocols {
			return
		}
		for name := range h.Elements("sec-websocket-protocol") {
			if IsToken(name) && !yield(name) {
				return
			}
		}
	}
}

// Extensions yields the extensions that a handshake offers, each with its parameters.
func (h *Head) Extensions() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if h.socket.hasExtensions {
			h.Elements("sec-websocket-extensions")(yield)
		}
	}
}
