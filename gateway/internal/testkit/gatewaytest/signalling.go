package gatewaytest

import (
	"encoding/json"
	"net/http"
	"net/url"
)

// Poller is a signalling client over HTTP.
type Poller struct {
	*Target
	ID string
}

// Path returns the path and query for a GET.
func (p Poller) Path() string { return "/signal?subscriber_id=" + url.QueryEscape(p.ID) }

// TryPost sends a message. With arguments, message is a format.
func (p Poller) TryPost(message string, args ...any) Response {
	p.t.Helper()
	form := url.Values{"subscriber_id": {p.ID}, "message": {format(message, args)}}
	return p.Do(http.MethodPost, "/signal", form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

// Post is TryPost for a message that must be accepted.
func (p Poller) Post(message string, args ...any) {
	p.t.Helper()
	if r := p.TryPost(message, args...); r.Status != http.StatusOK || r.Body != `{"result":"ok"}` {
		p.t.Fatalf("posting %.100s: %d %s", format(message, args), r.Status, r.Body)
	}
}

// Poll returns the events of one GET. query is added to the URL's.
func (p Poller) Poll(query string, header ...string) []Event {
	p.t.Helper()
	return Events(p.Do(http.MethodGet, p.Path()+query, "", header...).Body)
}

// Subscribe opens a signalling socket that is sure to get the topics' next publications.
func (g *Target) Subscribe(topics ...string) *Socket {
	g.t.Helper()
	s := g.Dial("/signal")
	list, _ := json.Marshal(topics)
	s.Send(`{"type":"subscribe","topics":%s}`, list)
	s.Ping()
	return s
}

// Ping shows that nothing was waiting for a signalling socket before a pong.
func (s *Socket) Ping() {
	s.t.Helper()
	s.Send(`{"type":"ping"}`)
	s.Expect(`{"type":"pong"}`)
}
