package frame

import (
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// keySuffix is what RFC 6455 has a server append to the client's key before hashing it.
const keySuffix = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"

// AppendAccept appends the 101 for a handshake that has passed Head.Check. It names
// subprotocol unless that is empty. With compress it accepts the first offer of
// permessage-deflate that it can keep, and reports whether there was one.
func AppendAccept(dst []byte, h *request.Head, subprotocol string, compress bool) (response []byte, deflate bool) {
	var salted [24 + len(keySuffix)]byte
	hash := sha1.Sum(append(append(salted[:0], h.Key()...), keySuffix...))
	dst = append(dst, "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: "...)
	dst = base64.StdEncoding.AppendEncode(dst, hash[:])
	if subprotocol != "" {
		dst = append(append(dst, "\r\nSec-WebSocket-Protocol: "...), subprotocol...)
	}
	var extension string
	if compress {
		extension = negotiateDeflate(h)
	}
	if extension != "" {
		dst = append(append(dst, "\r\nSec-WebSocket-Extensions: "...), extension...)
	}
	return append(dst, "\r\n\r\n"...), extension != ""
}

func negotiateDeflate(h *request.Head) string {
	for offer := range h.Extensions() {
		if answer := answerOffer(offer); answer != "" {
			if isSafari15(h.Field("user-agent")) {
				return ""
			}
			return answer
		}
	}
	return ""
}

var windowBits = []string{"8", "9", "10", "11", "12", "13", "14", "15"}

// answerOffer returns "" to decline. One compressed frame goes to all subscribers, so
// the server keeps no context and always uses the largest window.
func answerOffer(offer []byte) string {
	extension, parameters, _ := bytes.Cut(offer, []byte{';'})
	if !bytes.EqualFold(bytes.TrimSpace(extension), []byte("permessage-deflate")) {
		return ""
	}
	const answer = "permessage-deflate; server_no_context_takeover; client_no_context_takeover"
	var seen []string
	for parameter := range request.Split(parameters, ';') {
		spelled, value := request.Parameter(parameter)
		name, valid := strings.ToLower(string(spelled)), false
		switch name {
		case "server_no_context_takeover", "client_no_context_takeover":
			valid = value == nil
		case "client_max_window_bits":
			valid = value == nil || slices.Contains(windowBits, string(value))
		case "server_max_window_bits":
			valid = string(value) == "15"
		}
		if !valid || slices.Contains(seen, name) {
			return ""
		}
		seen = append(seen, name)
	}
	if slices.Contains(seen, "server_max_window_bits") {
		return answer + "; server_max_window_bits=15"
	}
	return answer
}

// isSafari15 finds Safari 15, and every browser on iOS 15, since they share its
// network code. It agrees to client_no_context_takeover and then does not keep to it.
func isSafari15(userAgent []byte) bool {
	has := func(text string) bool { return bytes.Contains(userAgent, []byte(text)) }
	return has(" Version/15.") && has(" Safari/") || has("CPU iPhone OS 15_") || has("CPU OS 15_")
}

// Upgrader answers opening handshakes from their bytes, with no subprotocol. It
// reuses its buffer, so each goroutine needs its own.
type Upgrader struct {
	// Deflate accepts clients' offers of permessage-deflate.
	Deflate bool

	response []byte
}

// Upgrade takes exactly one complete HTTP head. The response is a 101, or
// with an error a refusal, and is valid until the next call.
func (u *Upgrader) Upgrade(head []byte) (response []byte, deflate bool, err error) {
	var h request.Head
	err = readHandshake(&h, head)
	if err == nil {
		u.response, deflate = AppendAccept(u.response[:0], &h, "", u.Deflate)
		return u.response, deflate, nil
	}
	fault, ok := errors.AsType[*request.Fault](err)
	if !ok {
		fault = &request.Fault{Status: http.StatusBadRequest, Text: err.Error()}
	}
	u.response = fmt.Appendf(u.response[:0], "HTTP/1.1 %d %s\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: %d\r\n%s\r\n%s",
		fault.Status, http.StatusText(fault.Status), len(fault.Text), fault.Header, fault.Text)
	return u.response, false, err
}

func readHandshake(h *request.Head, head []byte) error {
	if end, _ := request.HeadEnd(head, 0); end == 0 {
		return errors.New("not a complete HTTP request head")
	}
	if err := h.Parse(head); err != nil {
		return err
	}
	if fault := h.Check(); fault != nil {
		return fault
	}
	if !h.Upgrade {
		return errors.New("not a WebSocket handshake")
	}
	return nil
}
