package client

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
)

// feed reads server-sent events. For signalling over HTTP it subscribes first, and then reads its mailbox as a held
// stream or by long polls.
type feed struct {
	httpClient
	held       bool
	subscribes [][]byte // still to be posted
	line       []byte   // the incomplete last line of the body
	lastID     []byte
	gzip       *gzipStream
	delivered  bool // whether any payload has come

	// The event being read.
	inEvent, isError bool
}

func openStream(setup Setup) (Session, error) { return openFeed(setup, true) }

func openPoll(setup Setup) (Session, error) { return openFeed(setup, false) }

func openFeed(setup Setup, held bool) (Session, error) {
	if len(setup.Topics) == 0 {
		return openPoster(setup)
	}
	f := &feed{held: held, subscribes: signal.subscribes(setup.Topics)}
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
		setup.Target = setup.Target.at(path.Join(path.Dir(setup.Target.path), "signal"))
		return signal.open(setup)
	}
	f := &feed{held: true}
	f.Setup, f.body = setup, f.readEvents
	f.answered = func() { f.httpClient.OnClose(errors.New("the server ended the stream")) }
	return f, f.Resume()
}

func (*feed) Publish(Message) { panic("client: Publish on a session that only receives") }

// Resume requests /events, from the last event id if there is one.
func (f *feed) Resume() error {
	if err := f.dial(f); err != nil {
		return err
	}
	f.response = responseReader{}
	head := f.Target.request("GET", "topic="+strings.Join(f.Topics, "&topic="))
	if f.Compress {
		head = append(head, gzipOffer...)
		f.gzip, f.body = newGzipStream(), f.inflateEvents
		f.conn.Release = f.gzip.stop
	}
	f.get(head)
	return nil
}

// Drop resets the connection between two events, where the last id belongs to the last payload.
func (f *feed) Drop() bool {
	if len(f.lastID) == 0 && f.delivered {
		f.httpClient.OnClose(errNoHistory)
	}
	if len(f.lastID) == 0 || f.inEvent || len(f.line) > 0 {
		return false
	}
	f.conn.Close()
	return true
}

// next sends the next request.
func (f *feed) next() {
	if f.response.closes {
		f.conn.Close()
		if err := f.dial(f); err != nil {
			f.httpClient.OnClose(err)
			return
		}
	}
	if len(f.subscribes) > 0 {
		f.request(append(f.Target.request("POST", ""), formType...), []byte(form(f.Name, string(f.subscribes[0]))))
		f.subscribes = f.subscribes[1:]
		return
	}
	f.body = f.readEvents
	var head []byte
	if f.held {
		head = append(f.Target.request("GET", subscriberQuery(f.Name)), "Accept: text/event-stream\r\n"...)
	} else {
		head = f.Target.request("GET", subscriberQuery(f.Name)+"&wait=25")
		f.Observer.Ready(0)
	}
	f.get(head)
}

// get completes and sends the head of a request for events.
func (f *feed) get(head []byte) {
	if len(f.lastID) > 0 {
		head = append(append(append(head, "Last-Event-ID: "...), f.lastID...), crlf...)
	}
	f.conn.Write(append(head, crlf...))
}

// OnData makes a held stream ready once its head has come.
func (f *feed) OnData(p []byte) int {
	used := f.httpClient.OnData(p)
	switch {
	case f.body == nil || !f.response.ok():
	case f.Compress && !f.response.compressed:
		f.httpClient.OnClose(errNoCompression)
	default:
		f.Observer.Ready(0)
	}
	return used
}

// OnClose polls again if closing was the server's way to end a poll.
func (f *feed) OnClose(err error) {
	if f.held || !f.response.ok() || !errors.Is(err, io.EOF) {
		f.httpClient.OnClose(err)
		return
	}
	f.response.closes = true
	f.next()
	f.response = responseReader{}
}

func (f *feed) inflateEvents(p []byte) {
	if !f.response.compressed {
		return // OnData reports it
	}
	if err := f.gzip.write(p, f.readEvents); err != nil {
		f.httpClient.OnClose(fmt.Errorf("the server sent a stream that does not inflate: %w", err))
	}
}

func (f *feed) readEvents(p []byte) {
	for {
		line, rest, whole := bytes.Cut(p, []byte("\n"))
		if !whole || len(f.line) > 0 {
			f.line = append(f.line, line...)
			line = f.line
		}
		if len(line) > maxMessage {
			f.httpClient.OnClose(errTooLarge)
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
	f.inEvent = len(line) > 0
	name, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimSpace(value)
	switch string(name) {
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
			f.delivered = true
			if !f.Observer.Deliver(value[at:]) {
				f.Observer.Stray()
			}
			value = value[at+1:]
		}
	}
}
