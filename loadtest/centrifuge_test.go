package loadtest_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/loadtest"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// historyServer keeps one topic's history, and serves it in the Centrifuge protocol and at /events.
type historyServer struct {
	// replay, if set, changes the publications that a resuming subscriber gets.
	replay               func(missed []string) []string
	noHistory, forgetful bool
	token                string

	mu          sync.Mutex
	history     []string // each publication's data
	subscribers []func(offset int, data string)
	resumes     int
	pongs       int
}

func (s *historyServer) listen(t *testing.T) string {
	routes := http.NewServeMux()
	routes.HandleFunc("/events", s.serveEvents)
	routes.HandleFunc("/", s.serveSocket)
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	return server.URL
}

// missed returns what follows an offset. The caller holds the lock.
func (s *historyServer) missed(offset int) []string {
	s.resumes++
	if s.replay != nil {
		return s.replay(s.history[offset:])
	}
	return s.history[offset:]
}

func (s *historyServer) serveEvents(w http.ResponseWriter, r *http.Request) {
	gone := false
	write := func(offset int, data string) {
		if gone {
			return
		}
		if !s.noHistory {
			fmt.Fprintf(w, "id: %d\n", offset)
		}
		fmt.Fprintf(w, "data: %s\n\n", data)
		w.(http.Flusher).Flush()
	}
	s.mu.Lock()
	var offset int
	if _, err := fmt.Sscan(r.Header.Get("Last-Event-ID"), &offset); err == nil {
		// A stream can be dropped in the middle of the replay, so each event needs its own id.
		for i, data := range s.missed(offset) {
			write(min(offset+i+1, len(s.history)), data)
		}
	}
	write(len(s.history), "{}")
	s.subscribers = append(s.subscribers, write)
	s.mu.Unlock()

	<-r.Context().Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	gone = true
}

func (s *historyServer) serveSocket(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	for {
		_, frame, err := conn.Read(context.Background())
		if err != nil {
			return
		}
		for line := range bytes.Lines(frame) {
			s.handle(conn, line)
		}
	}
}

func (s *historyServer) handle(conn *websocket.Conn, line []byte) {
	var c struct {
		ID        int
		Connect   *struct{ Token string }
		Publish   *struct{ Data json.RawMessage }
		Subscribe *struct {
			Recover bool
			Epoch   string
			Offset  int
		}
		// The senders of /events use signalling.
		Type string
		Data json.RawMessage
	}
	if err := json.Unmarshal(line, &c); err != nil {
		_ = conn.Close(websocket.StatusProtocolError, "not JSON")
	}
	reply := func(format string, args ...any) { send(conn, fmt.Appendf(nil, format, args...)) }
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case c.Connect != nil && c.Connect.Token != s.token:
		reply(`{"id":%d,"error":{"code":101,"message":"unauthorized"}}`, c.ID)
	case c.Connect != nil:
		reply("{\"id\":%d,\"connect\":{}}\n{}", c.ID) // and a ping
	case c.Subscribe != nil:
		var publications []string
		if c.Subscribe.Recover {
			for _, data := range s.missed(c.Subscribe.Offset) {
				publications = append(publications, fmt.Sprintf(`{"data":%s,"offset":%d}`, data, len(s.history)))
			}
		}
		reply(`{"id":%d,"subscribe":{"recoverable":%t,"recovered":%t,"epoch":"e\"","offset":%d,"publications":[%s]}}`,
			c.ID, !s.noHistory, c.Subscribe.Epoch == `e"` && !s.forgetful, len(s.history), strings.Join(publications, ","))
		s.subscribers = append(s.subscribers, func(offset int, data string) {
			reply("{\"push\":{\"join\":{}}}\n{\"push\":{\"pub\":{\"data\":%s,\"offset\":%d}}}\n", data, offset)
		})
	case c.Publish != nil:
		s.publish(c.Publish.Data)
		reply(`{"id":%d,"publish":{}}`, c.ID)
	case c.Type == "publish":
		s.publish(c.Data)
	case c.Type == "ping":
		reply(`{"type":"pong"}`)
	default:
		s.pongs++
	}
}

func (s *historyServer) publish(data []byte) {
	s.history = append(s.history, string(data))
	for _, deliver := range s.subscribers {
		deliver(len(s.history), string(data))
	}
}

// reconnecting drops a subscriber as soon as the messages start, so that it misses some.
func reconnecting(url, protocol string) loadtest.Config {
	return loadtest.Config{
		Workload: "reconnect", Protocol: protocol, URLs: []string{url}, Connections: 6, Rate: 200, DropRate: 20,
		Duration: 300 * time.Millisecond, Warmup: 50 * time.Millisecond, Loops: 2,
	}
}

func TestReconnectPassesWithAServerThatReplaysWhatWasMissed(t *testing.T) {
	for _, protocol := range []string{"centrifuge", "events", "centrifuge,events"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			server := &historyServer{}
			report, r := run(t, reconnecting(server.listen(t), protocol))
			server.mu.Lock()
			defer server.mu.Unlock()
			if report.Err() != nil || r.Delivered != 60*6 || r.Reconnects == 0 || r.Reconnects > int64(server.resumes) || r.Recovered == 0 {
				t.Errorf("delivered %d, of which %d recovered in %d reconnects; the server saw %d; %v",
					r.Delivered, r.Recovered, r.Reconnects, server.resumes, report.Err())
			}
		})
	}
}

func TestReconnectFindsAGapOrARepeatAtTheSeam(t *testing.T) {
	for says, replay := range map[string]func([]string) []string{
		"lost":     func(missed []string) []string { return missed[min(1, len(missed)):] },
		"repeated": func(missed []string) []string { return slices.Concat(missed, missed) },
	} {
		for _, protocol := range []string{"centrifuge", "events"} {
			t.Run(says+" in "+protocol, func(t *testing.T) {
				t.Parallel()
				c := reconnecting((&historyServer{replay: replay}).listen(t), protocol)
				c.Timeout = 2 * time.Second
				report, _ := run(t, c)
				wantError(t, report.Err(), says)
			})
		}
	}
}

func TestReconnectSaysWhenTheServerCannotResume(t *testing.T) {
	t.Parallel()
	_, err := loadtest.Run(t.Context(), reconnecting((&historyServer{noHistory: true}).listen(t), "centrifuge"))
	wantError(t, err, "--history 'bench-*'")
	report, _ := run(t, reconnecting((&historyServer{noHistory: true}).listen(t), "events"))
	wantError(t, report.Err(), "--history 'bench-*'")
	report, _ = run(t, reconnecting((&historyServer{forgetful: true}).listen(t), "centrifuge"))
	wantError(t, report.Err(), "could not recover")
}

func TestCentrifugeSendsItsTokenInConnectAndAnswersPings(t *testing.T) {
	t.Parallel()
	server := &historyServer{token: `se"cret`}
	c := small(server.listen(t))
	c.Protocol = "centrifuge"
	_, err := loadtest.Run(t.Context(), c)
	wantError(t, err, "unauthorized")

	c.Token = server.token
	_, r := run(t, c)
	server.mu.Lock()
	defer server.mu.Unlock()
	if r.Faults != (result.Faults{}) || r.Delivered != 160 || server.pongs == 0 {
		t.Errorf("delivered %d, %d pongs, %+v", r.Delivered, server.pongs, r.Faults)
	}
}
