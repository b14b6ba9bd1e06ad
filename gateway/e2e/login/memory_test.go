package login

import (
	"fmt"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func uuid(n int) string { return fmt.Sprintf("%08x-7d3c-4b1a-9f2e-5c6d7e8f9a0b", n) }

// bytesPerSocket returns the heap that an idle signalling socket takes in a gateway with the given flags.
func bytesPerSocket(t *testing.T, claims func(n int) string, flags ...string) int {
	const warmUp, sockets = 1000, 2000
	g := gt.Spawn(t, t.TempDir(), append(flags, "--protocols", "signal", "--loops", "1", "--websocket-ping-interval", "1h")...)
	defer g.Kill()
	var before int
	for n := range warmUp + sockets {
		if n == warmUp {
			g.Heap() // the first profile and scrape leave memory behind
			before = g.Heap()
		}
		client := g.Raw()
		client.Send(gt.Handshake("/signal?access_token=" + signed(claims(n))))
		if r := client.Response(); r.Status != 101 {
			t.Fatalf("got %+v", r)
		}
	}
	return (g.Heap() - before) / sockets
}

func TestATokenCostsASocketLittleMemory(t *testing.T) {
	t.Parallel()
	now := time.Now().Unix()
	user := func(n int) string { return fmt.Sprintf(`"sub":%q,"iat":%d,"exp":%d`, uuid(n), now, now+3600) }
	typical := func(n int) string {
		return user(n) + fmt.Sprintf(`,"signalbox":{"subscribe":["room-*","user.%s"],"publish":["room-*"]}`, uuid(n))
	}
	tenRooms := func(n int) string {
		var rooms []string
		for i := range 10 {
			rooms = append(rooms, uuid(10*n+i))
		}
		return user(n) + fmt.Sprintf(`,"signalbox":{"subscribe":["%s"],"publish":["%[1]s"]}`, strings.Join(rooms, `","`))
	}
	tokens := []string{"--enable-jwt-auth", "--jwt-secret", secret}
	open, withTypical, withTenRooms := bytesPerSocket(t, typical), bytesPerSocket(t, typical, tokens...), bytesPerSocket(t, tenRooms, tokens...)
	t.Logf("bytes a socket: %d without a token, %d with a typical one, %d with ten rooms", open, withTypical, withTenRooms)
	if withTypical-open >= 300 || withTenRooms > 2500 {
		t.Error("want under 300 bytes more for a typical token, and at most 2500 in all for ten rooms")
	}
}
