package frame

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

func TestAHandshakeIsReadAndAnsweredWithoutAllocating(t *testing.T) {
	raw := []byte("GET /peers?presence=1 HTTP/1.1\r\nHost: gateway.example:8080\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n" +
		"Origin: https://app.example\r\nAccept: */*\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n" +
		"Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n\r\n")
	h, room := new(request.Head), make([]byte, 0, 256)
	if n := testing.AllocsPerRun(100, func() {
		if h.Parse(raw) != nil || h.Check() != nil {
			t.Fatal("it was refused")
		}
		AppendAccept(room, h, "json", false)
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
