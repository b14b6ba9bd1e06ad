package login

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// credentials is what a client shows. Each protocol sends the token in its usual way.
type credentials struct {
	token  string
	header []string // names and values in turn
}

func cookie(text string) credentials {
	return credentials{header: []string{"Cookie", text, "Origin", site}}
}

func (c credentials) in(path string) string {
	switch {
	case c.token == "":
		return path
	case strings.Contains(path, "?"):
		return path + "&access_token=" + url.QueryEscape(c.token)
	}
	return path + "?access_token=" + url.QueryEscape(c.token)
}

// try makes a request that any admitted client may make, and that leaves nothing behind.
func (c credentials) try(g *gt.Target) gt.Response {
	r, err := gt.TryDo("GET", "http://"+g.Addr+c.in("/signal?subscriber_id=nobody"), "", c.header...)
	if err != nil {
		r.Body = err.Error()
	}
	return r
}

// client is a subscriber in any protocol.
type client struct {
	// next returns the next message, or "closed" and what the server gave as the reason.
	next  func() string
	close func()
}

// expect checks that the next message has all of parts.
func (c *client) expect(t *testing.T, who string, parts ...string) {
	t.Helper()
	got := c.next()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%s: got %s, want %s in it", who, got, part)
		}
	}
}

// refused stands for 401 and 403 alike, in a protocol that has one answer for both.
const refused = -1

// protocol opens subscriptions to topics, or to the queues or paths of those names.
type protocol struct {
	name string
	open func(t *testing.T, g *gt.Target, c credentials, topics ...string) (_ *client, status int)
	// removed is in the last thing that a removed user gets, and ended in the news that topic "a" has ended.
	removed, ended string
	// closes says that ending one subscription ends the connection.
	closes bool
}

const (
	removedText = "the user was disconnected by the server"
	endedText   = `was ended by the server`
)

var protocols = []protocol{
	{"peers", socket("/peers", each(`{"type":2,"topic":%q}`), ""), "closed 1008 " + removedText, `"type":3,"topic":"a"`, false},
	{"signal", socket("/signal", each(`{"type":"subscribe","topics":[%q]}`+"\n"+`{"type":"ping"}`), ""), "closed 1008 " + removedText, endedText, false},
	{"seed", socket("/seed", each(`{"type":"subscribe","queueId":%q}`), `"wait"`), "closed 1008 " + removedText, "closed 1008", true},
	{"icepeak", openOnePath, "closed 1008 " + removedText, "closed 1008", true},
	{"icepeak reusable", openReusable, "closed 1008 " + removedText, `"type":"unsubscribe","paths":["a"]`, false},
	{"centrifuge", openCentrifuge, "closed 3503", `"channel":"a","unsubscribe":{"code":2000`, false},
	{"events", openEvents, removedText, endedText, false},
	{"polling", openPolling, removedText, endedText, false},
}

// script returns what a client sends to subscribe, as steps of one or more lines with one answer each.
type script func(topics []string) []string

func each(format string) script {
	return func(topics []string) (steps []string) {
		for _, topic := range topics {
			steps = append(steps, fmt.Sprintf(format, topic))
		}
		return steps
	}
}

func dial(t *testing.T, g *gt.Target, path string, c credentials) (*websocket.Conn, *client, int) {
	header := http.Header{}
	for i := 0; i < len(c.header); i += 2 {
		header.Add(c.header[i], c.header[i+1])
	}
	conn, status, err := gt.TryDial("ws://"+g.Addr+path, &websocket.DialOptions{HTTPHeader: header})
	if err != nil {
		return nil, nil, status
	}
	closeNow := func() { _ = conn.CloseNow() }
	t.Cleanup(closeNow)
	return conn, &client{close: closeNow, next: func() string {
		ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
		defer cancel()
		for {
			_, data, err := conn.Read(ctx)
			if closed := closeReason.FindStringSubmatch(fmt.Sprint(err)); closed != nil {
				return fmt.Sprintf("closed %d %s", websocket.CloseStatus(err), closed[1])
			} else if err != nil {
				return err.Error()
			}
			if text := string(data); text != "{}" && !strings.HasPrefix(text, `{"type":7`) { // a ping, or a new peer
				return text
			}
		}
	}}, http.StatusOK
}

var closeReason = regexp.MustCompile(`reason = "(.*)"`)

func send(conn *websocket.Conn, text string) {
	_ = conn.Write(context.Background(), websocket.MessageText, []byte(text)) // the next read fails too
}

// socket is a protocol that takes its credentials in the handshake. last is in the final answer to each step.
func socket(path string, steps script, last string) func(*testing.T, *gt.Target, credentials, ...string) (*client, int) {
	return func(t *testing.T, g *gt.Target, c credentials, topics ...string) (*client, int) {
		conn, client, status := dial(t, g, c.in(path), c)
		if client == nil {
			return nil, status
		}
		for _, step := range steps(topics) {
			for line := range strings.Lines(step) {
				send(conn, line)
			}
			got := client.next()
			for !strings.Contains(got, last) && strings.HasPrefix(got, "{") {
				got = client.next()
			}
			if !strings.Contains(got, last) || strings.Contains(got, `"error"`) {
				t.Fatalf("%s: got %s", path, got)
			}
		}
		return client, status
	}
}

func openOnePath(t *testing.T, g *gt.Target, c credentials, paths ...string) (*client, int) {
	_, client, status := dial(t, g, c.in("/icepeak/"+paths[0]), c)
	if client != nil {
		client.next() // the first value
	}
	return client, status
}

var replyCode = regexp.MustCompile(`"code":(\d+)`)

func openReusable(t *testing.T, g *gt.Target, c credentials, paths ...string) (*client, int) {
	conn, client, status := dial(t, g, "/icepeak?method=reusable", c)
	if client == nil {
		return nil, status
	}
	token := ""
	if c.token != "" {
		token = fmt.Sprintf(`,"token":%q`, c.token)
	}
	send(conn, fmt.Sprintf(`{"type":"subscribe","paths":["%s"]%s}`, strings.Join(paths, `","`), token))
	reply := client.next()
	code := replyCode.FindStringSubmatch(reply)
	if code == nil {
		t.Fatalf("got %s", reply)
	}
	status, _ = strconv.Atoi(code[1])
	if status == http.StatusForbidden {
		return client, refused
	}
	return client, status
}

func openCentrifuge(t *testing.T, g *gt.Target, c credentials, channels ...string) (*client, int) {
	conn, client, status := dial(t, g, "/connection/websocket", c)
	if client == nil {
		return nil, status
	}
	for _, command := range append([]string{fmt.Sprintf(`"connect":{"token":%q}`, c.token)}, each(`"subscribe":{"channel":%q}`)(channels)...) {
		send(conn, `{"id":1,`+command+`}`)
		switch reply := client.next(); {
		case strings.Contains(reply, `"temporary":true`):
			return client, http.StatusServiceUnavailable
		case strings.HasPrefix(reply, "closed 3500"), strings.Contains(reply, `"error"`):
			return client, refused
		}
	}
	return client, status
}

// stream opens an event stream. A status of 200 does not yet mean that the client is in: an EventSource
// gets a 503 as an event.
func stream(t *testing.T, g *gt.Target, path string, c credentials) *client {
	s := g.Stream(c.in(path), c.header...)
	t.Cleanup(s.Close)
	return &client{close: s.Close, next: func() string {
		if event, ok := s.TryNext(); ok {
			return event.Data
		}
		return "closed"
	}}
}

func openEvents(t *testing.T, g *gt.Target, c credentials, topics ...string) (*client, int) {
	// Without a topic, an admitted client gets 400.
	if r := g.Do("GET", c.in("/events"), "", c.header...); r.Status != http.StatusBadRequest {
		return nil, r.Status
	}
	return stream(t, g, "/events?topic="+strings.Join(topics, "&topic="), c), http.StatusOK
}

func openPolling(t *testing.T, g *gt.Target, c credentials, topics ...string) (*client, int) {
	path := "/signal?subscriber_id=" + rand.Text()
	if r := post(g, path, c, `{"type":"subscribe","topics":["`+strings.Join(topics, `","`)+`"]}`); r.Status != http.StatusOK {
		return nil, r.Status
	}
	return stream(t, g, path, c), http.StatusOK
}

func post(g *gt.Target, path string, c credentials, message string) gt.Response {
	return g.Do("POST", c.in(path), "message="+url.QueryEscape(message), c.header...)
}

// announce sends text to a topic, and to the queue and the path of that name. nonce counts the queue's messages.
func announce(t *testing.T, g *gt.Target, topic, text string, nonce int) {
	t.Helper()
	c := credentials{token: signed(everything)}
	callAPI(t, g, "POST /api/publish", fmt.Sprintf(`{"topic":%q,"data":%q}`, topic, text), http.StatusOK)
	if r := g.Do("PUT", c.in("/icepeak/"+topic), strconv.Quote(text)); r.Status != http.StatusAccepted {
		t.Fatalf("got %+v", r)
	}
	seed := g.Dial(c.in("/seed"))
	defer seed.Conn.CloseNow()
	seed.Send(`{"type":"send","message":{"queueId":%q,"nonce":%d,"content":%q}}`, topic, nonce, text)
	seed.Expect(`{"type":"response","response":{"status":true}}`)
}
