package interop

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// throttle passes on what the gateway sends at a set rate. Like a proxy, it hides from the gateway's
// socket how much is waiting. It calls afterHandshake just before a client gets its first bytes.
func throttle(t *testing.T, target string, bytesPerSecond int, afterHandshake func()) (addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var work sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		work.Wait()
	})
	forward := func(front net.Conn) {
		defer front.Close()
		back, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		work.Go(func() {
			defer back.Close()
			_, _ = io.Copy(back, front)
		})
		buffer, once := make([]byte, bytesPerSecond/20), sync.OnceFunc(afterHandshake)
		for {
			n, err := back.Read(buffer)
			if err != nil {
				return
			}
			once()
			if _, err := front.Write(buffer[:n]); err != nil {
				return
			}
			time.Sleep(time.Duration(n) * time.Second / time.Duration(bytesPerSecond))
		}
	}
	work.Go(func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			work.Go(func() { forward(front) })
		}
	})
	return listener.Addr().String()
}

func publishKilobytes(t *testing.T, g *gt.Process, topic string, count int, token string) {
	t.Helper()
	item := fmt.Sprintf(`{"topic":%q,"data":%q}`, topic, strings.Repeat("x", 1000))
	body := "[" + strings.Join(slices.Repeat([]string{item}, count), ",") + "]"
	if r := g.Admin(http.MethodPost, "/api/publish", body, "Authorization", "Bearer "+token); r.Status != http.StatusOK {
		t.Fatalf("publishing: %+v", r)
	}
}

// fallBehind returns a client on a link of 30 kB/s that is about to recover 300 messages of 1 kB.
// It has the SDKs' own timeout, and must answer a ping every second within five.
func fallBehind(t *testing.T, s sdk, channels int) (*gt.Process, *relay.Relay, *sdkClient) {
	g := spawnCentrifuge(t, "--history", "*", "--websocket-ping-interval", "1s", "--websocket-pong-timeout", "5s")
	network := relay.New(t, throttle(t, g.Addr, 30_000, func() {}))
	plan := sdkPlan{URL: centrifugeURL(network.Addr), TimeoutMs: 5000}
	for i := range channels {
		plan.Channels = append(plan.Channels, sdkChannel{Name: "room" + strconv.Itoa(i)})
	}
	c := s.start(t, plan)
	c.await(channels, "subscribed")
	network.Cut()
	c.await(2, "connecting")
	for _, channel := range plan.Channels {
		publishKilobytes(t, g, channel.Name, 300/channels, "")
	}
	network.Heal()
	return g, network, c
}

func TestASlowLinkRecoversEverythingThoughItDropsMidway(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g, network, c := fallBehind(t, s, 1)
		c.await(100, "publication")
		network.Cut()
		c.await(3, "connecting")
		publishKilobytes(t, g, "room0", 5, "")
		network.Heal()
		c.await(305, "publication")
		publishKilobytes(t, g, "room0", 1, "")
		c.await(306, "publication")
		if c.counts["connected"] != 3 {
			t.Errorf("got %v; want one connection after each cut", c.counts)
		}
	})
}

func TestNoReplyOrPingWaitsBehindWhatOtherChannelsMissed(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		const channels = 50
		_, _, c := fallBehind(t, s, channels)
		c.await(2*channels, "subscribed")
		if got := c.counts["publication"]; got > 100 {
			t.Errorf("%d publications came before the last reply", got)
		}
		c.await(300, "publication")
		if c.counts["connected"] != 2 {
			t.Errorf("got %v; want one connection after the cut", c.counts)
		}
	})
}
