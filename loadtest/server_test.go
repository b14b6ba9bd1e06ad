package loadtest_test

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/coder/websocket"
)

// signalServer is a signalling server on an independent WebSocket library, with a place to misbehave.
type signalServer struct {
	// deliver, if set, is called in place of sending the n-th delivery, counted from 1.
	deliver func(n int, to *websocket.Conn, message []byte)
	token   string

	mu         sync.Mutex
	topics     map[string][]*websocket.Conn
	deliveries int
	published  []publication
	routes     map[[2]string]int // connections by source address and listener
}

type publication struct {
	from  *websocket.Conn
	topic string
}

func send(to *websocket.Conn, message []byte) {
	_ = to.Write(context.Background(), websocket.MessageText, message)
}

func (s *signalServer) listen(t *testing.T) string {
	t.Helper()
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	return server.URL
}

func (s *signalServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.token != "" && r.Header.Get("Authorization") != "Bearer "+s.token {
		http.Error(w, "a token is needed", http.StatusUnauthorized)
		return
	}
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionNoContextTakeover})
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(1 << 20)
	source, _, _ := net.SplitHostPort(r.RemoteAddr)
	s.mu.Lock()
	if s.routes == nil {
		s.routes, s.topics = map[[2]string]int{}, map[string][]*websocket.Conn{}
	}
	s.routes[[2]string{source, r.Host}]++
	s.mu.Unlock()
	for {
		_, message, err := conn.Read(context.Background())
		if err != nil {
			return
		}
		s.handle(conn, message)
	}
}

func (s *signalServer) handle(conn *websocket.Conn, message []byte) {
	var m struct {
		Type, Topic string
		Topics      []string
	}
	if json.Unmarshal(message, &m) != nil {
		return // as y-webrtc's server ignores what it does not know
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch m.Type {
	case "ping":
		send(conn, []byte(`{"type":"pong"}`))
	case "subscribe":
		for _, topic := range m.Topics {
			s.topics[topic] = append(s.topics[topic], conn)
		}
	case "publish":
		s.published = append(s.published, publication{conn, m.Topic})
		for _, to := range s.topics[m.Topic] {
			s.deliveries++
			if s.deliver != nil {
				s.deliver(s.deliveries, to, message)
			} else {
				send(to, message)
			}
		}
	}
}

func (s *signalServer) delivered() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.deliveries
}
