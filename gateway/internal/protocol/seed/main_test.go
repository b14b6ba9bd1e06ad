package seed_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

const (
	ping      = `{"type":"ping"}`
	accepted  = `{"type":"response","response":{"status":true}}`
	forwarded = `{"type":"response","response":{"status":true},"status":true}`
)

func message(queue string, nonce int, content string) string {
	return fmt.Sprintf(`{"queueId":%q,"nonce":%d,"signature":"s","content":"%s","contentIV":"v"}`, queue, nonce, content)
}

func send(queue string, nonce int, content string) string {
	return `{"type":"send","message":` + message(queue, nonce, content) + `}`
}

func subscribe(queue string, nonce int) string {
	return fmt.Sprintf(`{"type":"subscribe","queueId":%q,"nonce":%d}`, queue, nonce)
}

func newEvent(queue string, nonce int, content string) string {
	return `{"type":"event","event":{"type":"new","message":` + message(queue, nonce, content) + `}}`
}

func waitEvent(queue string) string {
	return fmt.Sprintf(`{"type":"event","event":{"type":"wait","queueId":%q}}`, queue)
}

// reply is any message from the server.
type reply struct {
	Type     string
	Response struct {
		Status bool
		Error  string
	}
	Event struct {
		Type    string
		Message struct {
			Nonce   int
			Content string
		}
	}
}

// exchange sends a request, and checks the messages that follow.
func exchange(s *gatewaytest.Socket, request string, replies ...string) {
	s.Send(request)
	for _, want := range replies {
		s.Expect(want)
	}
}

// expectQuiet checks that nothing is on its way ahead of the answer to a ping.
func expectQuiet(s *gatewaytest.Socket) { exchange(s, ping, accepted) }

func expectRefusal(t *testing.T, s *gatewaytest.Socket, request, cause string) {
	t.Helper()
	s.Send(request)
	if r := gatewaytest.Decode[reply](s); r.Type != "response" || r.Response.Status || !strings.Contains(r.Response.Error, cause) {
		t.Fatalf("%.100s: got %+v, want a refusal with %q", request, r, cause)
	}
}

// trySend and tryRead are for goroutines other than the test's.
func trySend(s *gatewaytest.Socket, request string) error {
	ctx, cancel := context.WithTimeout(context.Background(), gatewaytest.Patience)
	defer cancel()
	return s.Conn.Write(ctx, websocket.MessageText, []byte(request))
}

func tryRead(s *gatewaytest.Socket) (r reply, err error) {
	text, err := s.TryRead()
	if err == nil {
		err = json.Unmarshal([]byte(text), &r)
	}
	return r, err
}

func tryAsk(s *gatewaytest.Socket, request string) (reply, error) {
	if err := trySend(s, request); err != nil {
		return reply{}, err
	}
	return tryRead(s)
}

// fill sends the first count messages of a queue, pipelined.
func fill(s *gatewaytest.Socket, queue string, count int, content string) {
	window := min(500, 1<<20/(len(content)+100))
	for first := 0; first < count; first += window {
		end := min(first+window, count)
		for nonce := first; nonce < end; nonce++ {
			s.Send(send(queue, nonce, content))
		}
		for range end - first {
			s.Expect(accepted)
		}
	}
}
