package gatewaytest

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"syscall"
	"testing"
	"time"
)

// The parts of a frame's first byte.
const (
	Continuation = 0x0
	Text         = 0x1
	Bytes        = 0x2
	Close        = 0x8
	Ping         = 0x9
	Pong         = 0xa
	Deflated     = 0x40
	Fin          = 0x80
)

var mask = [4]byte{0x37, 0xfa, 0x21, 0x3d}

// FrameHeader returns the header of a client's frame.
func FrameHeader(first byte, length uint64) string {
	header := []byte{first, 0x80}
	switch {
	case length < 126:
		header[1] |= byte(length)
	case length < 1<<16:
		header[1] |= 126
		header = binary.BigEndian.AppendUint16(header, uint16(length))
	default:
		header[1] |= 127
		header = binary.BigEndian.AppendUint64(header, length)
	}
	return string(append(header, mask[:]...))
}

// Frame returns a client's frame.
func Frame(first byte, payload string) string {
	masked := []byte(payload)
	for i := range masked {
		masked[i] ^= mask[i%4]
	}
	return FrameHeader(first, uint64(len(payload))) + string(masked)
}

// Wire is a WebSocket client that sends and sees single frames, and answers
// nothing by itself.
type Wire struct {
	net.Conn
	Reader *bufio.Reader

	t testing.TB
}

// NewWire speaks on conn, which closes with the test.
func NewWire(t testing.TB, conn net.Conn) *Wire {
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(2 * Patience))
	return &Wire{Conn: conn, Reader: bufio.NewReader(conn), t: t}
}

// Wire opens a WebSocket to path.
func (g *Target) Wire(path string) *Wire {
	g.t.Helper()
	return NewWire(g.t, g.Raw().TCPConn).Open(path)
}

// Narrow connects like a client on a poor link, with so small a window and
// segments that the kernel holds little for it and a backlog soon forms.
func (g *Target) Narrow() *Wire {
	g.t.Helper()
	dialer := net.Dialer{Timeout: Patience, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) {
			err = errors.Join(syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 8<<10),
				syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 512))
		}), err)
	}}
	conn, err := dialer.Dial("tcp", g.Addr)
	check(g.t, err)
	return NewWire(g.t, conn)
}

// Open does the opening handshake.
func (w *Wire) Open(path string) *Wire {
	w.t.Helper()
	w.Send(Handshake(path))
	w.ExpectStatus(http.StatusSwitchingProtocols)
	return w
}

// Subscribe opens a signalling socket that is sure to get topic's next publications.
func (w *Wire) Subscribe(topic string) *Wire {
	w.t.Helper()
	w.Open("/signal").Send(Frame(Fin|Text, `{"type":"subscribe","topics":["`+topic+`"]}`) + Frame(Fin|Text, `{"type":"ping"}`))
	w.Expect(Fin|Text, `{"type":"pong"}`)
	return w
}

// Send writes bytes as they are.
func (w *Wire) Send(text string) {
	w.t.Helper()
	_, err := io.WriteString(w, text)
	check(w.t, err)
}

// ExpectStatus reads the head of a response, and leaves what follows to be read.
func (w *Wire) ExpectStatus(status int) (http.Header, io.Reader) {
	w.t.Helper()
	response, err := http.ReadResponse(w.Reader, nil) //nolint:bodyclose // closing it would read it
	if err != nil {
		w.t.Fatalf("waiting for status %d: %v", status, err)
	}
	if response.StatusCode != status {
		w.t.Fatalf("got %s, want %d", response.Status, status)
	}
	return response.Header, response.Body
}

// ExpectBody reads a whole response and returns its body.
func (w *Wire) ExpectBody(status int) string {
	w.t.Helper()
	_, rest := w.ExpectStatus(status)
	body, err := io.ReadAll(rest)
	check(w.t, err)
	return string(body)
}

// TryNext returns the next frame, from any one goroutine.
func (w *Wire) TryNext() (first byte, payload string, err error) {
	read := func(n uint64) []byte {
		data := make([]byte, n)
		if err == nil {
			_, err = io.ReadFull(w.Reader, data)
		}
		return data
	}
	header := read(2)
	length := uint64(header[1])
	switch length {
	case 126:
		length = uint64(binary.BigEndian.Uint16(read(2)))
	case 127:
		length = binary.BigEndian.Uint64(read(8))
	}
	if header[1]&0x80 != 0 || length > 1<<28 {
		return 0, "", errors.New("the server's frame is masked or absurdly long")
	}
	payload = string(read(length))
	return header[0], payload, err
}

// Next returns the next frame.
func (w *Wire) Next() (first byte, payload string) {
	w.t.Helper()
	first, payload, err := w.TryNext()
	if err != nil {
		w.t.Fatalf("reading a frame: %v", err)
	}
	return first, payload
}

// Expect checks the next frame.
func (w *Wire) Expect(first byte, payload string) {
	w.t.Helper()
	if gotFirst, got := w.Next(); gotFirst != first || got != payload {
		w.t.Fatalf("got frame %#x %.200q, want %#x %.200q", gotFirst, got, first, payload)
	}
}

// UntilClose reads up to a close frame, which must have code and end the
// connection. It returns the text messages before it, and its reason.
func (w *Wire) UntilClose(code int) (messages []string, reason string) {
	w.t.Helper()
	for {
		switch first, payload := w.Next(); first {
		case Fin | Text:
			messages = append(messages, payload)
		case Fin | Close:
			if len(payload) < 2 || int(binary.BigEndian.Uint16([]byte(payload))) != code {
				w.t.Fatalf("closed with %q, want code %d", payload, code)
			}
			w.ExpectEnd()
			return messages, payload[2:]
		}
	}
}

// ExpectClose is UntilClose with no message first.
func (w *Wire) ExpectClose(code int) (reason string) {
	w.t.Helper()
	messages, reason := w.UntilClose(code)
	if len(messages) > 0 {
		w.t.Fatalf("got %.200q, want close code %d", messages[0], code)
	}
	return reason
}

// ExpectEnd checks that the server sends no more and closes its half.
func (w *Wire) ExpectEnd() {
	w.t.Helper()
	if rest, err := io.ReadAll(w.Reader); len(rest) > 0 || err != nil {
		w.t.Fatalf("got %.200q, %v; want the end of the connection", rest, err)
	}
}
