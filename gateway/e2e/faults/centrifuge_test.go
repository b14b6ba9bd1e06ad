package faults

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const (
	centrifugePath = "/connection/websocket"
	connectCommand = `{"id":1,"connect":{"token":"key"}}`
)

// subscribes returns commands of about 1 kB each.
func subscribes(count int) (commands []string) {
	for i := range count {
		commands = append(commands, fmt.Sprintf(`{"id":%d,"subscribe":{"channel":"c%[1]d","data":%q}}`, i+2, strings.Repeat("x", 1000)))
	}
	return commands
}

// undecided starts a gateway whose back end admits nobody until decide is called.
func undecided(t *testing.T, flags ...string) (g *gt.Process, decide func()) {
	decided := make(chan struct{})
	decide = sync.OnceFunc(func() { close(decided) })
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "Bearer key" {
			<-decided
		}
		fmt.Fprint(w, `{"sub":"ann","signalbox":{"subscribe":["*"]}}`)
	}))
	t.Cleanup(backEnd.Close)
	t.Cleanup(decide)
	patience := gt.Patience.String()
	return gt.Spawn(t, t.TempDir(), append(flags, "--auth-url", backEnd.URL, "--auth-timeout", patience, "--head-timeout", patience)...), decide
}

func TestSubscribesBehindASlowConnectWaitInTheSocket(t *testing.T) {
	t.Parallel()
	const count, pending = 10_000, 256 << 10
	commands := append([]string{connectCommand}, subscribes(count)...)
	for name, messages := range map[string][]string{"in one message": {strings.Join(commands, "\n")}, "one by one": commands} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, decide := undecided(t, "--max-pending-bytes", fmt.Sprint(pending))
			s := g.Dial(centrifugePath)
			go func() {
				for _, message := range messages {
					_ = s.Conn.Write(t.Context(), websocket.MessageText, []byte(message)) // the replies say how it went
				}
			}()
			const received = "signalbox_received_bytes_total"
			gt.Eventually(t, "the gateway has read its fill", func() bool { return g.Metric(received) > pending })
			g.Dial(centrifugePath).Send("{}") // so that the loops have had further turns
			if got := g.Metric(received); got > 3*pending {
				t.Errorf("the gateway has read %.0f bytes of a client that it does not know", got)
			}
			decide()
			for i := range count + 1 {
				if reply := s.Read(); !strings.HasPrefix(reply, fmt.Sprintf(`{"id":%d,`, i+1)) || strings.Contains(reply, "error") {
					t.Fatalf("reply %d is %s", i+1, reply)
				}
			}
		})
	}
}

func TestInflatedCommandsThatWaitCountAsUnfinishedInput(t *testing.T) {
	t.Parallel()
	g, decide := undecided(t, "--compression", "--max-total-pending-bytes", "5000000")
	send := func(count int) *gt.Socket {
		s := gt.DialURL(t, "ws://"+g.Addr+centrifugePath, &websocket.DialOptions{CompressionMode: websocket.CompressionNoContextTakeover})
		commands := subscribes(count)
		for i := range commands { // so that it compresses only as well as real tokens do
			commands[i] = strings.Replace(commands[i], strings.Repeat("x", 104), rand.Text()+rand.Text()+rand.Text()+rand.Text(), 1)
		}
		s.Send("%s", connectCommand+"\n"+strings.Join(commands, "\n"))
		return s
	}
	smaller, larger := send(2000), send(4000)
	larger.ExpectClose(3008)
	decide()
	for range 2001 {
		if reply := smaller.Read(); strings.Contains(reply, "error") {
			t.Fatalf("got %s", reply)
		}
	}
}

func TestOneCommandIsBoundedInAMessageOfAnyLength(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir())
	long := strings.Repeat("x", 4*65_000+1)
	for _, start := range []string{
		gt.FrameHeader(gt.Fin|gt.Text, 1<<30),
		gt.Frame(gt.Text, long),
		gt.Frame(gt.Text, connectCommand+"\n"+long[:1000]) + gt.Frame(gt.Fin, long+"\n{}"),
	} {
		w := g.Wire(centrifugePath)
		w.Send(start)
		w.UntilClose(1009)
	}
}

func TestAConnectThatAnotherCommandOvertookIsTriedAgain(t *testing.T) {
	t.Parallel()
	s := gt.Spawn(t, t.TempDir()).Dial(centrifugePath)
	s.Send("%s", subscribes(1)[0]+"\n"+connectCommand)
	s.ExpectClose(3004)
}

func TestARenewalOverTheMessageRateEndsInAReconnect(t *testing.T) {
	t.Parallel()
	s := gt.Spawn(t, t.TempDir(), "--max-message-rate", "1", "--max-message-burst", "1").Dial(centrifugePath)
	s.Send("%s", connectCommand+strings.Repeat("\n"+`{"id":2,"refresh":{"token":"key"}}`, 100))
	for {
		reply, err := s.TryRead()
		if websocket.CloseStatus(err) == 3013 {
			return
		}
		if err != nil || strings.Contains(reply, "error") {
			t.Fatalf("got %s, %v", reply, err)
		}
	}
}
