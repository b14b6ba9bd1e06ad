package frame

import (
	"bytes"
	"sync"

	"github.com/gobwas/httphead"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsflate"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// plainHandshake is what gobwas/ws gets in place of the client's head, before the key.
// It would refuse legal spellings, such as an Upgrade that lists two protocols.
const plainHandshake = "GET / HTTP/1.1\r\nHost:\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: "

var handshakes = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// AppendAccept appends the 101 for a handshake that has passed Head.Check. It names
// subprotocol unless that is empty. With compress it accepts the first offer of
// permessage-deflate that it can keep, and reports whether there was one.
func AppendAccept(dst []byte, h *request.Head, subprotocol string, compress bool) (response []byte, deflate bool) {
	conn := handshakes.Get().(*bytes.Buffer)
	defer handshakes.Put(conn)
	conn.Reset()
	conn.WriteString(plainHandshake)
	conn.Write(h.Key())
	conn.WriteString("\r\n\r\n")
	_, _ = ws.Upgrade(conn) // only the key could be wrong, and it has been checked
	dst = append(dst, bytes.TrimSpace(conn.Bytes())...)
	if subprotocol != "" {
		dst = append(append(dst, "\r\nSec-WebSocket-Protocol: "...), subprotocol...)
	}
	var extension string
	if compress && !isSafari15(h.Field("user-agent")) {
		extension = negotiateDeflate(h)
	}
	if extension != "" {
		dst = append(append(dst, "\r\nSec-WebSocket-Extensions: "...), extension...)
	}
	return append(dst, "\r\n\r\n"...), extension != ""
}

// negotiateDeflate returns "" to decline. One compressed frame goes to all subscribers, so
// the server keeps no context and always uses the largest window.
func negotiateDeflate(h *request.Head) string {
	const answer = "permessage-deflate; server_no_context_takeover; client_no_context_takeover"
	for line := range h.Values("sec-websocket-extensions") {
		spaced := bytes.ReplaceAll(line, []byte{'\t'}, []byte{' '}) // httphead knows no tabs
		offers, wellFormed := httphead.ParseOptions(bytes.ToLower(spaced), nil)
		for _, offer := range offers {
			var asked wsflate.Parameters
			switch {
			case !wellFormed || string(offer.Name) != wsflate.ExtensionName || asked.Parse(offer) != nil || misspelled(offer):
			case !asked.ServerMaxWindowBits.Defined():
				return answer
			case asked.ServerMaxWindowBits == 15:
				return answer + "; server_max_window_bits=15"
			}
		}
	}
	return ""
}

// misspelled finds what RFC 7692 forbids and wsflate lets pass: a leading zero, and a second client_max_window_bits.
func misspelled(offer httphead.Option) (found bool) {
	seen := false
	offer.Parameters.ForEach(func(name, value []byte) bool {
		clientBits := string(name) == "client_max_window_bits"
		found = clientBits && seen || bytes.HasPrefix(value, []byte{'0'})
		seen = seen || clientBits
		return !found
	})
	return found
}

// isSafari15 finds Safari 15, and every browser on iOS 15, since they share its
// network code. It agrees to client_no_context_takeover and then does not keep to it.
func isSafari15(userAgent []byte) bool {
	has := func(text string) bool { return bytes.Contains(userAgent, []byte(text)) }
	return has(" Version/15.") && has(" Safari/") || has("CPU iPhone OS 15_") || has("CPU OS 15_")
}
