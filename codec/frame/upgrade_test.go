package frame

import (
	"bytes"
	"math"
	"strings"
	"testing"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

const handshake = "GET /peers?presence=1 HTTP/1.1\r\nHost: gateway.example:8080\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n" +
	"Origin: https://app.example\r\nAccept: */*\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n" +
	"Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n\r\n"

func TestAHandshakeIsAnsweredFromItsBytes(t *testing.T) {
	const want = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
		"Sec-WebSocket-Accept: Bz3qJYTGdOe8gUSpLosEdiLKDrk=\r\nSec-WebSocket-Protocol: json\r\n" +
		"Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover; client_no_context_takeover\r\n\r\n"
	var h request.Head
	if h.Parse([]byte(handshake)) != nil || h.Check() != nil {
		t.Fatal("it was refused")
	}
	if response, deflate := AppendAccept(nil, &h, "json", true); string(response) != want || !deflate {
		t.Errorf("got %q, %v", response, deflate)
	}
	if h.Parse([]byte(strings.Replace(handshake, "==", "", 1))) != nil || h.Check() == nil {
		t.Error("a short key was let through")
	}
}

// fewestAllocations counts a run that finds its pools filled. The race detector empties them at random.
func fewestAllocations(run func()) float64 {
	fewest := math.Inf(1)
	for range 100 {
		fewest = min(fewest, testing.AllocsPerRun(1, run))
	}
	return fewest
}

func TestAHandshakeAllocatesOnlyWhatGobwasDoesForTheKey(t *testing.T) {
	raw, h, room, conn := []byte(handshake), new(request.Head), make([]byte, 0, 256), new(bytes.Buffer)
	library := fewestAllocations(func() {
		conn.Reset()
		conn.Write(raw)
		if _, err := ws.Upgrade(conn); err != nil {
			t.Fatal(err)
		}
	})
	all := fewestAllocations(func() {
		if h.Parse(raw) != nil || h.Check() != nil {
			t.Fatal("it was refused")
		}
		AppendAccept(room, h, "json", false)
	})
	t.Logf("%v allocations, of which gobwas/ws makes %v", all, library)
	if all > library {
		t.Fail()
	}
}
