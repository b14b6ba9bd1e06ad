package client

import (
	"net/url"
	"strconv"
	"strings"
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

// request sends a head from Target.request, and a body.
func (c *httpClient) request(head, body []byte) {
	c.conn.Write(head)
	c.conn.Write(append(strconv.AppendInt([]byte("Content-Length: "), int64(len(body)), 10), "\r\n\r\n"...))
	c.conn.Write(body)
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
	envelope   envelope
	unanswered int
}

func openWriter(setup Setup, head []byte, body envelope) (Session, error) {
	w := &writer{head: head, envelope: body}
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
	w.Loop.Scratch = w.envelope.fill(w.Loop.Scratch[:0], m)
	w.unanswered++
	w.request(w.head, w.Loop.Scratch)
}

// OnClose ends the session only if a request is unanswered.
func (w *writer) OnClose(err error) {
	if w.unanswered > 0 {
		w.httpClient.OnClose(err)
		return
	}
	w.conn, w.response = nil, responseReader{}
}

// openCaller publishes as a back end does.
func openCaller(setup Setup) (Session, error) {
	return openWriter(setup, setup.Target.request("POST", ""), `{"topic":"$t","data":$d}`)
}

// openPoster publishes in signalling over HTTP. Topics need no escaping in a form.
func openPoster(setup Setup) (Session, error) {
	body := strings.NewReplacer("%24d", "$f", "%24", "$").Replace(form(setup.Name, string(signal.publish)))
	return openWriter(setup, append(setup.Target.request("POST", ""), formType...), envelope(body))
}

func subscriberQuery(name string) string {
	return "action=gutenberg_signaling_server&subscriber_id=" + name
}

func form(name, message string) string {
	return subscriberQuery(name) + "&message=" + url.QueryEscape(message)
}
