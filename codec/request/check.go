package request

import (
	"bytes"
	"encoding/base64"
	"net/http"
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
	switch repeated, host := h.repeated(), h.Field("host"); {
	case repeated != "":
		return badRequest("the " + repeated + " header is repeated")
	case host == nil && !h.HTTP10:
		return badRequest("the Host header is missing")
	case !validHost(host):
		return badRequest("the Host header is not a name or address with an optional port")
	case h.Upgrade || h.Key() != nil:
		return h.checkHandshake()
	case !h.HTTP10 && h.listsOtherThan("expect", "100-continue"):
		return &Fault{Status: http.StatusExpectationFailed, Text: "the only Expect understood is 100-continue"}
	case h.HasBody() && h.listsOtherThan("content-encoding", "identity"):
		return &Fault{http.StatusUnsupportedMediaType, "a compressed body is not understood; send it without Content-Encoding", "Accept-Encoding: identity\r\n"}
	case string(h.Method) == http.MethodPut && h.Field("content-range") != nil:
		return badRequest("a PUT replaces the whole value, and cannot have a Content-Range")
	}
	return nil
}

// repeated names a header that has two values and may have one. Host may not even come twice with the same.
func (h *Head) repeated() string {
	for _, name := range [...]string{"Host", "Origin", "Authorization", "Sec-WebSocket-Key", "Sec-WebSocket-Version"} {
		if !h.index.mayRepeat(name) {
			continue
		}
		var earlier []byte
		for value := range h.Values(name) {
			if earlier != nil && (name == "Host" || !bytes.Equal(earlier, value)) {
				return name
			}
			earlier = value
		}
	}
	return ""
}

func (h *Head) checkHandshake() *Fault {
	const viaProxy = "; a proxy must use HTTP/1.1 and pass on the Upgrade and Connection headers"
	switch version := h.Field("sec-websocket-version"); {
	case string(h.Method) != http.MethodGet:
		return &Fault{http.StatusMethodNotAllowed, "a WebSocket handshake must be a GET", "Allow: GET\r\n"}
	case !h.Upgrade && !h.lists("upgrade", "websocket"):
		return &Fault{Status: http.StatusUpgradeRequired, Text: `the WebSocket handshake lacks "Upgrade: websocket"` + viaProxy}
	case h.HTTP10:
		return &Fault{Status: http.StatusHTTPVersionNotSupported, Text: "the WebSocket handshake came as HTTP/1.0" + viaProxy}
	case !h.lists("connection", "upgrade"):
		return badRequest(`the WebSocket handshake lacks "Connection: Upgrade"` + viaProxy)
	case version == nil:
		return &Fault{http.StatusBadRequest, "the Sec-WebSocket-Version header is missing", "Sec-WebSocket-Version: 13\r\n"}
	case string(version) != "13":
		return &Fault{http.StatusUpgradeRequired, "the only Sec-WebSocket-Version understood is 13", "Sec-WebSocket-Version: 13\r\n"}
	case !validKey(h.Key()):
		return badRequest("Sec-WebSocket-Key is missing, or is not 16 bytes in base64")
	case h.HasBody():
		return badRequest("a WebSocket handshake cannot have a body")
	}
	return nil
}

func validKey(key []byte) bool {
	nonce, err := base64.StdEncoding.AppendDecode(make([]byte, 0, 18), key)
	return len(nonce) == 16 && err == nil
}

// Key returns a handshake's Sec-WebSocket-Key.
func (h *Head) Key() []byte { return h.Field("sec-websocket-key") }

// Subprotocols returns the subprotocols that a handshake offers, the client's favourite first.
func (h *Head) Subprotocols() []string { return h.Tokens("sec-websocket-protocol") }
