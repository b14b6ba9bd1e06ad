package gatewaytest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/coder/websocket"
)

// Socket is a WebSocket client whose methods fail the test. It reads only when
// asked to, and is for the test's own goroutine; others use Conn.
type Socket struct {
	Conn *websocket.Conn

	t testing.TB
}

// Dial opens a WebSocket to path, which may have a query.
func (g *Target) Dial(path string) *Socket {
	g.t.Helper()
	return DialURL(g.t, "ws://"+g.Addr+path, nil)
}

// DialURL opens a WebSocket that closes with the test.
func DialURL(t testing.TB, url string, options *websocket.DialOptions) *Socket {
	t.Helper()
	conn, status, err := TryDial(url, options)
	if err != nil {
		t.Fatalf("dialling %s: status %d: %v", url, status, err)
	}
	t.Cleanup(func() { _ = conn.CloseNow() })
	return &Socket{Conn: conn, t: t}
}

// TryDial is DialURL for a handshake that may be refused, from any goroutine.
func TryDial(url string, options *websocket.DialOptions) (conn *websocket.Conn, status int, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var o websocket.DialOptions
	if options != nil {
		o = *options
	}
	if o.HTTPClient == nil {
		o.HTTPClient = client
	}
	conn, response, err := websocket.Dial(ctx, url, &o) //nolint:bodyclose // Dial owns the body
	if response != nil {
		status = response.StatusCode
	}
	if err == nil {
		conn.SetReadLimit(-1)
	}
	return conn, status, err
}

// Send sends a text message. With arguments, text is a format.
func (s *Socket) Send(text string, args ...any) {
	s.t.Helper()
	s.write(websocket.MessageText, []byte(format(text, args)))
}

// SendBinary sends a binary message.
func (s *Socket) SendBinary(data []byte) {
	s.t.Helper()
	s.write(websocket.MessageBinary, data)
}

func (s *Socket) write(kind websocket.MessageType, data []byte) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	if err := s.Conn.Write(ctx, kind, data); err != nil {
		s.t.Fatalf("sending %.100q: %v", data, err)
	}
}

// TryRead returns the next message, from any one goroutine.
func (s *Socket) TryRead() (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	_, data, err := s.Conn.Read(ctx)
	return string(data), err
}

// Read returns the next message.
func (s *Socket) Read() string {
	s.t.Helper()
	text, err := s.TryRead()
	if err != nil {
		s.t.Fatalf("reading a message: %v", err)
	}
	return text
}

// Decode reads the next message into a struct of its fields.
func Decode[T any](s *Socket) (value T) {
	s.t.Helper()
	if text := s.Read(); json.Unmarshal([]byte(text), &value) != nil {
		s.t.Fatalf("%.300s is not a %T", text, value)
	}
	return value
}

// Expect checks that the next message is the JSON value want. With arguments,
// want is a format.
func (s *Socket) Expect(want string, args ...any) {
	s.t.Helper()
	EqualJSON(s.t, s.Read(), format(want, args))
}

// ExpectClose checks that what comes next is a close frame with code, and
// returns its reason.
func (s *Socket) ExpectClose(code int) string {
	s.t.Helper()
	text, err := s.TryRead()
	var closed websocket.CloseError
	if !errors.As(err, &closed) || int(closed.Code) != code {
		s.t.Fatalf("got %.100q, %v; want close code %d", text, err, code)
	}
	return closed.Reason
}

// EqualJSON checks that two texts are the same JSON value, numbers digit for digit.
func EqualJSON(t testing.TB, got, want string) {
	t.Helper()
	decode := func(text string) (value any) {
		t.Helper()
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.UseNumber()
		if err := decoder.Decode(&value); err != nil || !json.Valid([]byte(text)) {
			t.Fatalf("%.300q is not JSON: %v", text, err)
		}
		return value
	}
	if !reflect.DeepEqual(decode(got), decode(want)) {
		t.Fatalf("got  %.500s\nwant %.500s", got, want)
	}
}

func format(text string, args []any) string {
	if len(args) == 0 {
		return text
	}
	return fmt.Sprintf(text, args...)
}
