package gatewaytest

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
)

// Event is one server-sent event.
type Event struct{ ID, Name, Data string }

// Stream reads server-sent events as a browser does.
type Stream struct {
	Header http.Header

	lines *bufio.Scanner
	body  io.Closer
	t     testing.TB
}

// Stream opens an event stream on the public listener.
func (g *Target) Stream(path string, header ...string) *Stream {
	g.t.Helper()
	return OpenStream(g.t, "http://"+g.Addr+path, header...)
}

// OpenStream opens an event stream that closes with the test.
func OpenStream(t testing.TB, url string, header ...string) *Stream {
	t.Helper()
	request, err := newRequest(http.MethodGet, url, "", append(header, "Accept", "text/event-stream"))
	check(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 4*Patience)
	t.Cleanup(cancel)
	response, err := client.Do(request.WithContext(ctx)) //nolint:bodyclose // the stream owns it
	check(t, err)
	s := newStream(t, response.Body)
	s.Header, s.body = response.Header, response.Body
	if response.StatusCode != http.StatusOK {
		t.Fatalf("GET %s: %s", url, response.Status)
	}
	return s
}

func newStream(t testing.TB, r io.Reader) *Stream {
	s := &Stream{lines: bufio.NewScanner(r), t: t}
	s.lines.Buffer(nil, 16<<20)
	return s
}

// Events returns the events in a whole response body.
func Events(body string) (events []Event) {
	s := newStream(nil, strings.NewReader(body))
	for event, ok := s.TryNext(); ok; event, ok = s.TryNext() {
		events = append(events, event)
	}
	return events
}

// TryNext returns the next event, or false when the stream has ended. It skips
// an event that only gives the stream's position, and keeps that id.
func (s *Stream) TryNext() (event Event, ok bool) {
	var data []string
	for s.lines.Scan() {
		// A lone CR ends a line too.
		for line := range strings.SplitSeq(s.lines.Text(), "\r") {
			field, value, _ := strings.Cut(line, ":")
			value = strings.TrimPrefix(value, " ")
			switch {
			case line == "" && event.Name == "position":
				event.Name, data = "", nil
			case line == "" && data != nil:
				event.Data = strings.Join(data, "\n")
				return event, true
			case field == "id":
				event.ID = value
			case field == "event":
				event.Name = value
			case field == "data":
				data = append(data, value)
			}
		}
	}
	return event, false
}

// Next returns the next event.
func (s *Stream) Next() Event {
	s.t.Helper()
	event, ok := s.TryNext()
	if !ok {
		s.t.Fatalf("the stream ended: %v", s.lines.Err())
	}
	return event
}

// Expect checks that the next event's data is the JSON value want.
func (s *Stream) Expect(want string, args ...any) Event {
	s.t.Helper()
	event := s.Next()
	EqualJSON(s.t, event.Data, format(want, args))
	return event
}

// ExpectEnd checks that the server ends the stream with no more events.
func (s *Stream) ExpectEnd() {
	s.t.Helper()
	if event, ok := s.TryNext(); ok || s.lines.Err() != nil {
		s.t.Fatalf("got %+v, %v; want the end of the stream", event, s.lines.Err())
	}
}

// Close hangs up.
func (s *Stream) Close() { _ = s.body.Close() }
