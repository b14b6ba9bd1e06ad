package web_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// meaning is a request, apart from how it is spelled.
type meaning struct {
	admin        bool
	method, path string
	query        []string // NAME=VALUE
	fields       []field
	body         string
	status       int
}

type field struct {
	name     string
	elements []string
	list     bool     // it may be spread over lines, and have empty elements
	anyCase  bool     // of its elements
	harmless []string // elements that may be added
}

func single(name, value string) field { return field{name: name, elements: []string{value}} }

func list(name string, elements ...string) field {
	return field{name: name, elements: elements, list: true}
}

func words(name, word string, harmless ...string) field {
	return field{name, []string{word}, true, true, harmless}
}

func handshake(path string, query ...string) meaning {
	return meaning{method: "GET", path: path, query: query, status: 101, fields: []field{
		words("Upgrade", "websocket", "h2c"), words("Connection", "Upgrade", "keep-alive", "TE"),
		single("Sec-WebSocket-Key", "AAECAwQFBgcICQoLDA0ODw=="), single("Sec-WebSocket-Version", "13"),
		list("Sec-WebSocket-Protocol", "mqtt", "json", "chat"),
		list("Sec-WebSocket-Extensions", "other; a=1", "permessage-deflate; server_max_window_bits=15"),
	}}
}

func (m meaning) answered(status int) meaning { m.status = status; return m }

var stream = []field{words("Accept", "text/event-stream", "text/html;q=0.1")}

func builtInRoutes() []meaning {
	const publication = `{"topic":"t","data":1}`
	const multipart = "--b\r\nContent-Disposition: form-data; name=message\r\n\r\n{\"type\":\"unsubscribe\"}\r\n--b--\r\n"
	return []meaning{
		handshake("/"), handshake("/", "queues=1"), handshake("/", "method=reusable"), handshake("/peers"), handshake("/koshare"),
		handshake("/signal"), handshake("/seed"), handshake("/icepeak/a"), handshake("/connection/websocket"),
		handshake("/nothing").answered(404), handshake("/events").answered(400),
		{method: "PUT", path: "/icepeak/a/b", body: `{"c":"é"}`, status: 202},
		{method: "GET", path: "/icepeak/a/b", status: 200},
		{method: "HEAD", path: "/icepeak/a", status: 200},
		{method: "DELETE", path: "/icepeak/other", status: 202},
		{method: "POST", path: "/signal", body: form(1), status: 200},
		{method: "POST", path: "/wp-admin/admin-ajax.php", query: []string{"subscriber_id=b", "action=gutenberg_signaling_server"}, body: multipart, status: 200,
			fields: []field{{name: "Content-Type", elements: []string{`multipart/form-data; charset=x; boundary="b"`}}}},
		{method: "GET", path: "/signal", query: []string{"subscriber_id=c"}, status: 200},
		{method: "GET", path: "/signal", query: []string{"subscriber_id=d"}, fields: stream, status: 200},
		{method: "GET", path: "/signal", status: 400},
		{method: "GET", path: "/events", query: []string{"topic=t"}, fields: stream, status: 200},
		{method: "GET", path: "/peers", status: 426},
		{method: "GET", path: "/", status: 200},
		{method: "GET", path: "/console/common/dom.js", status: 200},
		{method: "GET", path: "/healthz", body: "unused", status: 200},
		{method: "GET", path: "/readyz", status: 200},
		{method: "POST", path: "/events", body: "unused", status: 405},
		{method: "POST", path: "/nothing", body: "unused", status: 404},
		{method: "POST", path: "/api/publish", body: publication, status: 403},
		{method: "PUT", path: "/icepeak/a", body: "packed", fields: []field{words("Content-Encoding", "gzip", "identity")}, status: 415},
		{method: "OPTIONS", path: "/icepeak/a", status: 204, fields: []field{
			single("Origin", "http://localhost:3000"), single("Access-Control-Request-Method", "PUT"), list("Access-Control-Request-Headers", "traceparent", "x-a"),
		}},
		{admin: true, method: "POST", path: "/api/publish", body: `{"topic":"u","data":1}`, status: 200},
		{admin: true, method: "GET", path: "/api/events", query: []string{"pattern=z"}, fields: stream, status: 200},
		{admin: true, method: "GET", path: "/", status: 200},
		{admin: true, method: "GET", path: "/healthz", status: 200},
		{admin: true, method: "GET", path: "/debug/pprof/symbol", status: 200},
	}
}

// speller chooses among equivalent spellings. Without a source it takes the usual one.
type speller struct{ source *rand.Rand }

func (s speller) sometimes() bool { return s.source != nil && s.source.IntN(3) == 0 }

func (s speller) oneOf(usual string, others ...string) string {
	if s.sometimes() {
		return others[s.source.IntN(len(others))]
	}
	return usual
}

func (s speller) anyCase(text string) string {
	return s.oneOf(text, strings.ToLower(text), strings.ToUpper(text))
}

func (s speller) space() string { return s.oneOf(" ", "", "\t", "  \t ") }

func (s speller) escaped(text string) (spelled string) {
	for _, c := range []byte(text) {
		if 'a' <= c && c <= 'z' && s.sometimes() && s.sometimes() {
			spelled += s.anyCase(fmt.Sprintf("%%%02X", c))
		} else {
			spelled += string(c)
		}
	}
	return spelled
}

func (s speller) lines(f field) (text string) {
	elements := slices.Clone(f.elements)
	for _, extra := range f.harmless {
		if s.sometimes() {
			elements = slices.Insert(elements, s.source.IntN(len(elements)+1), extra)
		}
	}
	for i, element := range elements {
		if i == 0 || s.sometimes() {
			text += "\r\n" + s.anyCase(f.name) + ":" + s.space()
		} else {
			text += "," + s.space()
		}
		if f.list {
			text += s.oneOf("", ",", ", ,")
		}
		if f.anyCase {
			element = s.anyCase(element)
		}
		text += element + s.oneOf("", " ", "\t")
	}
	return text
}

func (s speller) framed(body string) (field, string) {
	if !s.sometimes() {
		return single("Content-Length", s.oneOf("", "00")+fmt.Sprint(len(body))), body
	}
	var chunks string
	for body != "" {
		n := 1 + s.source.IntN(len(body))
		chunks += s.oneOf("", "0") + s.anyCase(fmt.Sprintf("%x", n)) + s.oneOf("", ";a", ` ; a="b;c"`) + "\r\n" + body[:n] + "\r\n"
		body = body[n:]
	}
	return words("Transfer-Encoding", "chunked"), chunks + "0\r\n" + s.oneOf("", "Checksum: 1\r\n") + "\r\n"
}

func (s speller) spell(m meaning) string {
	fields, body := append(slices.Clone(m.fields), field{name: "Host", elements: []string{"localhost"}, anyCase: true}), ""
	if m.body != "" {
		var framing field
		framing, body = s.framed(m.body)
		fields = append(fields, framing)
	} else if s.sometimes() {
		fields = append(fields, single("Content-Length", "0"))
	}
	for _, unknown := range []field{single("X-Empty", ""), single("X-Text", "caf\xe9 \"a, b"), single("X_Odd!#$", "1"), single("Cookie", "a=b; c")} {
		if s.sometimes() {
			fields = append(fields, unknown)
		}
	}
	query := slices.Clone(m.query)
	if s.source != nil {
		s.source.Shuffle(len(fields), func(i, j int) { fields[i], fields[j] = fields[j], fields[i] })
		s.source.Shuffle(len(query), func(i, j int) { query[i], query[j] = query[j], query[i] })
	}
	target := s.oneOf("", "http://localhost", "HTTP://localhost:80", "/") + s.escaped(m.path)
	if len(query) > 0 || s.sometimes() {
		ignored := "unknown=1&"
		if m.admin || m.method == http.MethodPut || m.method == http.MethodDelete { // these refuse an unknown parameter
			ignored = "&&"
		}
		target += "?" + s.oneOf("", "&", ignored) + s.escaped(strings.Join(query, "&"))
	}
	head := s.oneOf("", "\r\n") + m.method + " " + target + " " + s.oneOf("HTTP/1.1", "HTTP/1.1", "HTTP/1.2")
	for _, f := range fields {
		head += s.lines(f)
	}
	return head + "\r\n\r\n" + body
}

// ask sends a request in pieces that end at cuts, and returns the status and all of the answer but its date.
func ask(t *testing.T, addr, method, sent string, cuts []int) (status int, answer string) {
	t.Helper()
	conn := gt.DialRaw(t, addr)
	defer conn.Close()
	start := 0
	for _, end := range append(cuts, len(sent)) {
		conn.Send(sent[start:end])
		start = end
		time.Sleep(20 * time.Microsecond) // for a read of its own
	}
	response, err := http.ReadResponse(conn.Reader, &http.Request{Method: method}) //nolint:bodyclose // a stream's has no end
	if err != nil {
		t.Fatalf("%q cut at %v: %v", sent, cuts, err)
	}
	if _, err := http.ParseTime(response.Header.Get("Date")); err != nil && response.StatusCode != http.StatusSwitchingProtocols {
		t.Errorf("the answer to %q has no Date", sent)
	}
	response.Header.Del("Date")
	var body []byte
	if response.ContentLength > 0 {
		body, err = io.ReadAll(response.Body)
		if err != nil {
			t.Fatal(err)
		}
	}
	return response.StatusCode, fmt.Sprintf("%s close=%v %v %.300q", response.Status, response.Close, response.Header, body)
}

func TestEverySpellingOfARequestGetsTheSameAnswerHoweverItIsSplit(t *testing.T) {
	checkSpellings(t, serve(t, "--compression"), builtInRoutes())
}

func TestEverySpellingReachesAMountedHandler(t *testing.T) {
	g := gt.New(t, signalling, func(c *gateway.Config) { c.Compression = true })
	open := func(*gateway.Client, *http.Request) gateway.Handler { return gateway.Handler{} }
	if g.HandleSocketWith("/mounted", gateway.SocketOptions{Subprotocols: []string{"chat"}}, open) != nil || g.HandleStream("/mounted", open) != nil {
		t.Fatal("not mounted")
	}
	g.Serve()
	checkSpellings(t, g.Target, []meaning{handshake("/mounted"), {method: "GET", path: "/mounted", fields: stream, status: 200}})
}

func checkSpellings(t *testing.T, g *gt.Target, meanings []meaning) {
	t.Helper()
	for seed, m := range meanings {
		addr := g.Addr
		if m.admin {
			addr = g.Admins[0]
		}
		status, want := ask(t, addr, m.method, speller{}.spell(m), nil)
		if status != m.status {
			t.Fatalf("%s %s: got %s, want %d", m.method, m.path, want, m.status)
		}
		s := speller{rand.New(rand.NewPCG(uint64(seed), 16))}
		for round := range 30 {
			sent := s.spell(m)
			var cuts []int
			for at := 1; at < len(sent); at++ {
				if round == 0 || s.source.IntN(len(sent)) < 2 { // the first goes byte by byte
					cuts = append(cuts, at)
				}
			}
			if _, got := ask(t, addr, m.method, sent, cuts); got != want {
				t.Fatalf("%q cut at %v\ngot  %s\nwant %s", sent, cuts, got, want)
			}
		}
	}
}
