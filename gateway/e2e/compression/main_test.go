package compression

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	compressed = "signalbox_batches_compressed_total"
	split      = "signalbox_batches_split_total"
)

// node is a gateway that compresses. It has one loop, so a publication is queued for all by the time it is answered.
type node struct {
	*gt.Process
	t *testing.T
}

func start(t *testing.T, flags ...string) node {
	t.Helper()
	common := []string{"--compression", "--loops", "1", "--protocols", "centrifuge,events"}
	return node{gt.Spawn(t, t.TempDir(), append(common, flags...)...), t}
}

// longDelay holds back what follows a first publication, until the test has something else sent.
const longDelay = "--batch-delay=10s"

type publication struct {
	Topic string          `json:"topic"`
	Data  json.RawMessage `json:"data"`
}

func text(topic, data string) publication { return publication{topic, fmt.Appendf(nil, "%q", data)} }

// hurry has what waits sent to subscribers of topic, and returns the last publication. That one takes few bytes
// on the wire. A stream holds it uncompressed and so has too much waiting; a socket gets a pong.
func (n node) hurry(topic string, clients ...*client) publication {
	last := text(topic, strings.Repeat("é", 40_000))
	n.publish(last)
	for _, c := range clients {
		if c.socket {
			c.Send(gt.Frame(gt.Fin|gt.Ping, ""))
		}
	}
	return last
}

func (n node) publish(all ...publication) {
	n.t.Helper()
	body, err := json.Marshal(all)
	check(n.t, err)
	if r := n.Admin(http.MethodPost, "/api/publish", string(body)); r.Status != http.StatusOK {
		n.t.Fatalf("publishing: %d %s", r.Status, r.Body)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// countingConn counts what is read.
type countingConn struct {
	net.Conn
	bytes int
}

func (c *countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.bytes += n
	return n, err
}

// client reads either protocol with the standard library's decompressors.
type client struct {
	*gt.Wire
	conn   *countingConn
	socket bool
	// next returns one message, and io.EOF after an orderly end.
	next func() (string, error)
	t    *testing.T
}

func newClient(t *testing.T, conn net.Conn) *client {
	counting := &countingConn{Conn: conn}
	return &client{Wire: gt.NewWire(t, counting), conn: counting, t: t}
}

// bytesRead returns how many bytes the messages since the last call took on the wire.
func (c *client) bytesRead() int {
	read := c.conn.bytes - c.Reader.Buffered()
	c.conn.bytes -= read
	return read
}

// subscriber connects by one protocol.
type subscriber func(t *testing.T, conn net.Conn, token string, topics ...string) *client

func eachProtocol(t *testing.T, test func(*testing.T, subscriber)) {
	t.Run("centrifuge", func(t *testing.T) { test(t, centrifuge) })
	t.Run("events", func(t *testing.T) { test(t, events) })
}

// largestMessage is the default limit of coder/websocket, the lowest among common clients.
const largestMessage = 32 << 10

// socket opens a WebSocket whose messages are split into lines.
func socket(t *testing.T, conn net.Conn, path string) *client {
	t.Helper()
	c := newClient(t, conn)
	c.Send(strings.Replace(gt.Handshake(path), "\r\n\r\n", "\r\nSec-WebSocket-Extensions: permessage-deflate\r\n\r\n", 1))
	c.ExpectStatus(http.StatusSwitchingProtocols)
	c.socket = true
	var lines []string
	c.next = func() (line string, err error) {
		if len(lines) == 0 {
			message, err := c.nextMessage()
			if err != nil {
				return "", err
			}
			lines = strings.Split(message, "\n")
			if len(lines) > 1 && len(message) > largestMessage {
				return "", fmt.Errorf("a batch has %d bytes", len(message))
			}
		}
		line, lines = lines[0], lines[1:]
		return line, nil
	}
	return c
}

func (c *client) nextMessage() (string, error) {
	switch first, payload, err := c.TryNext(); {
	case errors.Is(err, io.EOF):
		return "", io.ErrUnexpectedEOF
	case err != nil:
		return "", err
	case first == gt.Fin|gt.Close:
		return "", io.EOF
	case first == gt.Fin|gt.Text:
		return payload, nil
	case first == gt.Fin|gt.Text|gt.Deflated:
		message, err := io.ReadAll(flate.NewReader(strings.NewReader(payload + "\x00\x00\xff\xff\x03\x00")))
		return string(message), err
	default:
		return "", fmt.Errorf("a frame starts with %#x", first)
	}
}

func centrifuge(t *testing.T, conn net.Conn, token string, topics ...string) *client {
	t.Helper()
	c := socket(t, conn, "/connection/websocket")
	c.call(`"connect":{"token":%q}`, token)
	for _, topic := range topics {
		c.call(`"subscribe":{"channel":%q}`, topic)
	}
	return c
}

func (c *client) say(format string, args ...any) {
	c.t.Helper()
	c.Send(gt.Frame(gt.Fin|gt.Text, fmt.Sprintf(format, args...)))
}

// call sends a Centrifuge command that must succeed, and returns its reply.
func (c *client) call(command string, args ...any) string {
	c.t.Helper()
	c.say(`{"id":1,`+command+`}`, args...)
	reply := c.read()
	if !strings.HasPrefix(reply, `{"id":1,`) || strings.Contains(reply, `"error"`) {
		c.t.Fatalf("%s: got %s", command, reply)
	}
	return reply
}

func events(t *testing.T, conn net.Conn, token string, topics ...string) *client {
	t.Helper()
	c := newClient(t, conn)
	c.Send("GET /events?access_token=" + token + "&topic=" + strings.Join(topics, "&topic=") +
		" HTTP/1.1\r\nHost: localhost\r\nAccept-Encoding: gzip, br\r\n\r\n")
	_, body := c.ExpectStatus(http.StatusOK)
	inflated, err := gzip.NewReader(body)
	check(t, err)
	lines := bufio.NewReader(inflated)
	c.next = func() (string, error) {
		for {
			line, err := lines.ReadString('\n')
			if data, ok := strings.CutPrefix(line, "data: "); ok || err != nil {
				return strings.TrimSpace(data), err
			}
		}
	}
	return c
}

func (c *client) read() string {
	c.t.Helper()
	message, err := c.next()
	check(c.t, err)
	return message
}

// expect checks the next messages.
func (c *client) expect(all ...publication) {
	c.t.Helper()
	for _, want := range all {
		if got := c.read(); !want.isIn(got) {
			c.t.Fatalf("got %.300s, want %.300s on %s", got, want.Data, want.Topic)
		}
	}
}

func (p publication) isIn(message string) bool {
	return json.Valid([]byte(message)) && strings.Contains(message, `:"`+p.Topic+`",`) && strings.Contains(message, `"data":`+string(p.Data))
}

// rest returns the messages before the end, which must be a close frame or a gzip trailer that fits.
func (c *client) rest() (messages []string) {
	c.t.Helper()
	for {
		message, err := c.next()
		if errors.Is(err, io.EOF) {
			_ = c.Close()
			return messages
		}
		check(c.t, err)
		messages = append(messages, message)
	}
}

// stop has the gateway send what waits, and close.
func (n node) stop() { check(n.t, n.Cmd.Process.Signal(syscall.SIGTERM)) }
