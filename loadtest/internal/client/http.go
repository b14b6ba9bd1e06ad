package client

import (
	"bytes"
	"errors"
	"io"
	"net/url"
	"strconv"
	"strings"
)

const formType = "Content-Type: application/x-www-form-urlencoded\r\n"

// exchange is an HTTP client on one keep-alive connection.
type exchange struct {
	link
	response responseReader
	// body and answered, if set, receive each successful response's body and its end.
	body     func([]byte)
	answered func()
}

// request sends a head from Target.request with a body made of parts.
func (e *exchange) request(head []byte, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	e.conn.Write(head)
	e.conn.Write(append(strconv.AppendInt([]byte("Content-Length: "), int64(size), 10), "\r\n\r\n"...))
	for _, part := range parts {
		e.conn.Write(part)
	}
}

// OnData consumes responses.
func (e *exchange) OnData(p []byte) (used int) {
	for conn := e.conn; used < len(p) && !e.ended && conn == e.conn; {
		n, done, err := e.response.read(p[used:], e.body)
		used += n
		switch {
		case err != nil:
			e.OnClose(err)
		case !done:
			return used
		case !e.response.ok():
			e.Observer.Fail(e.response.refusal())
		case e.answered != nil:
			e.answered()
		}
		e.response = responseReader{}
	}
	return used
}

// writer publishes with pipelined requests.
type writer struct {
	exchange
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
		w.exchange.OnClose(err)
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

func identity(name string) string { return "action=gutenberg_signaling_server&subscriber_id=" + name }

func form(name, message string) string {
	return identity(name) + "&message=" + url.QueryEscape(message)
}

// feed subscribes in signalling over HTTP, then reads its mailbox as a held stream or by long polls.
type feed struct {
	exchange
	listener
	held       bool
	subscribes []string // still to be posted
	line       []byte   // the incomplete last line of the body
	lastID     []byte
	isError    bool // the event being read
}

func openStream(setup Setup) (Session, error) { return openFeed(setup, true) }

func openPoll(setup Setup) (Session, error) { return openFeed(setup, false) }

func openFeed(setup Setup, held bool) (Session, error) {
	if len(setup.Topics) == 0 {
		return openPoster(setup)
	}
	f := &feed{held: held, subscribes: signalSubscribes(setup.Topics)}
	f.Setup, f.answered = setup, f.next
	if err := f.dial(f); err != nil {
		return nil, err
	}
	f.next()
	return f, nil
}

// openEvents reads the plain SSE feed. That has no way to publish, so senders use signalling.
func openEvents(setup Setup) (Session, error) {
	if len(setup.Topics) == 0 {
		setup.Target = setup.Target.sibling("/signal")
		return openSignal(setup)
	}
	f := &feed{held: true}
	f.Setup, f.body = setup, f.readEvents
	f.answered = func() { f.exchange.OnClose(errors.New("the server ended the stream")) }
	if err := f.dial(f); err != nil {
		return nil, err
	}
	f.conn.Write(append(f.Target.request("GET", "", "topic="+strings.Join(f.Topics, "&topic=")), crlf...))
	return f, nil
}

// next sends the next request.
func (f *feed) next() {
	if f.response.closes {
		f.conn.Close()
		if err := f.dial(f); err != nil {
			f.exchange.OnClose(err)
			return
		}
	}
	if len(f.subscribes) > 0 {
		f.request(append(f.Target.request("POST", "", ""), formType...), []byte(form(f.Name, f.subscribes[0])))
		f.subscribes = f.subscribes[1:]
		return
	}
	f.body = f.readEvents
	var head []byte
	if f.held {
		head = append(f.Target.request("GET", "", identity(f.Name)), "Accept: text/event-stream\r\n"...)
	} else {
		head = f.Target.request("GET", "", identity(f.Name)+"&wait=25")
		f.Observer.Ready(0)
	}
	if len(f.lastID) > 0 {
		head = append(append(append(head, "Last-Event-ID: "...), f.lastID...), crlf...)
	}
	f.conn.Write(append(head, crlf...))
}

// OnData makes a held stream ready once its head has come.
func (f *feed) OnData(p []byte) int {
	used := f.exchange.OnData(p)
	if f.body != nil && f.response.ok() {
		f.Observer.Ready(0)
	}
	return used
}

// OnClose polls again if closing was the server's way to end a poll.
func (f *feed) OnClose(err error) {
	if f.held || !f.response.ok() || !errors.Is(err, io.EOF) {
		f.exchange.OnClose(err)
		return
	}
	f.response.closes = true
	f.next()
	f.response = responseReader{}
}

func (f *feed) readEvents(p []byte) {
	for {
		line, rest, whole := bytes.Cut(p, []byte("\n"))
		if !whole || len(f.line) > 0 {
			f.line = append(f.line, line...)
			line = f.line
		}
		if len(line) > maxMessage {
			f.exchange.OnClose(errTooLarge)
			return
		}
		if !whole {
			return
		}
		f.readField(line)
		f.line, p = f.line[:0], rest
	}
}

func (f *feed) readField(line []byte) {
	name, value, _ := bytes.Cut(line, []byte(":"))
	switch value = bytes.TrimSpace(value); string(name) {
	case "id":
		f.lastID = append(f.lastID[:0], value...)
	case "event":
		f.isError = string(value) == "error"
	case "data":
		if f.isError {
			f.Observer.Fail(refusal(string(value)))
			return
		}
		for at := bytes.IndexByte(value, Marker); at >= 0; at = bytes.IndexByte(value, Marker) {
			if !f.Observer.Deliver(value[at:]) {
				f.Observer.Stray()
			}
			value = value[at+1:]
		}
	}
}
