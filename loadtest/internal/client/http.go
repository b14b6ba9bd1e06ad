package client

import (
	"net/url"
	"strconv"
)

const formType = "Content-Type: application/x-www-form-urlencoded\r\n"

// httpClient makes requests on one keep-alive connection.
type httpClient struct {
	connection
	response responseReader
	// body and answered, if set, receive each successful response's body and its end.
	body     func([]byte)
	answered func()
}

// request sends a head from Target.request with a body made of parts.
func (c *httpClient) request(head []byte, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	c.conn.Write(head)
	c.conn.Write(append(strconv.AppendInt([]byte("Content-Length: "), int64(size), 10), "\r\n\r\n"...))
	for _, part := range parts {
		c.conn.Write(part)
	}
}

// OnData consumes responses.
func (c *httpClient) OnData(p []byte) (used int) {
	for conn := c.conn; used < len(p) && !c.ended && conn == c.conn; {
		n, done, err := c.response.read(p[used:], c.body)
		used += n
		switch {
		case err != nil:
			c.OnClose(err)
		case !done:
			return used
		case !c.response.ok():
			c.Observer.Fail(c.response.refusal())
		case c.answered != nil:
			c.answered()
		}
		c.response = responseReader{}
	}
	return used
}

// writer publishes with pipelined requests.
type writer struct {
	httpClient
	head       []byte
	envelope   func(topic string) (before, after string)
	unanswered int
}

func openWriter(setup Setup, head []byte, envelope func(topic string) (before, after string)) (Session, error) {
	w := &writer{head: head, envelope: envelope}
	w.Setup, w.answered = setup, func() { w.unanswered-- }
	w.Observer.Ready(0)
	return w, nil
}

// Publish connects when it has to, as a browser would: servers close connections that stay silent.
func (w *writer) Publish(m Message) {
	if w.conn == nil {
		if err := w.dial(w); err != nil {
			w.Observer.Fail(err)
			return
		}
	}
	before, after := w.envelope(m.Topic)
	w.unanswered++
	w.request(w.head, []byte(before), m.Payload, []byte(after))
}

// OnClose ends the session only if a request is unanswered.
func (w *writer) OnClose(err error) {
	if w.unanswered > 0 {
		w.httpClient.OnClose(err)
		return
	}
	w.conn, w.response = nil, responseReader{}
}

// openPutter writes an Icepeak path.
func openPutter(setup Setup, subpath string) (Session, error) {
	return openWriter(setup, setup.Target.request("PUT", subpath, ""), func(string) (string, string) { return `"`, `"` })
}

// openPoster publishes in signalling over HTTP.
func openPoster(setup Setup) (Session, error) {
	head := append(setup.Target.request("POST", "", ""), formType...)
	return openWriter(setup, head, func(topic string) (string, string) {
		return form(setup.Name, `{"type":"publish","topic":"`+topic+`","data":"`), "%22%7D"
	})
}

func subscriberQuery(name string) string {
	return "action=gutenberg_signaling_server&subscriber_id=" + name
}

func form(name, message string) string {
	return subscriberQuery(name) + "&message=" + url.QueryEscape(message)
}
