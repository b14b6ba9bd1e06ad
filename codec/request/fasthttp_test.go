package request

import (
	"bytes"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
)

// recording is a connection whose client has sent all that it will.
type recording struct {
	net.Conn
	in *strings.Reader
}

func (c recording) Read(p []byte) (int, error)  { return c.in.Read(p) }
func (c recording) Write(p []byte) (int, error) { return len(p), nil }
func (c recording) Close() error                { return nil }

// served returns the requests that a fasthttp.Server with no rules of ours passes to its handler.
func served(sent string) (requests []*fasthttp.Request) {
	server := fasthttp.Server{ReadBufferSize: len(sent) + 1, Handler: func(ctx *fasthttp.RequestCtx) {
		requests = append(requests, new(fasthttp.Request))
		ctx.Request.CopyTo(requests[len(requests)-1])
	}}
	_ = server.ServeConn(recording{in: strings.NewReader(sent)}) // a refusal shows as no request
	return requests
}

func passes(sent string) bool {
	h, _, size := frame([]byte(sent), len(sent))
	return size == len(sent) && h.Check() == nil
}

const (
	get      = "GET / HTTP/1.1\r\nHost: a\r\n"
	put      = "PUT / HTTP/1.1\r\nHost: a\r\n"
	inChunks = put + "Transfer-Encoding: chunked\r\n\r\n"
	oneChunk = "1\r\nx\r\n0\r\n\r\n"
)

var mustBeRefused = map[string]string{
	"a head's lines end in CRLF":              get + "A: 1\nB: 2\r\n\r\n",
	"a header is not folded":                  get + "A: 1\r\n 2\r\n\r\n",
	"a header's name has no space":            get + "A b: 1\r\n\r\n",
	"the version is 1.x":                      "GET / HTTP/2.0\r\nHost: a\r\n\r\n",
	"a target has no fragment":                "GET /#a HTTP/1.1\r\nHost: a\r\n\r\n",
	"a target's scheme is the web's":          "GET ftp://a/ HTTP/1.1\r\nHost: a\r\n\r\n",
	"a target has a path":                     "CONNECT a:80 HTTP/1.1\r\nHost: a\r\n\r\n",
	"a target's host has no markup":           "GET http://<a>/ HTTP/1.1\r\nHost: a\r\n\r\n",
	"Host has no markup":                      "GET / HTTP/1.1\r\nHost: <a>\r\n\r\n",
	"Origin has one value":                    get + "Origin: http://a\r\nOrigin: http://b\r\n\r\n",
	"Authorization has one value":             get + "Authorization: a\r\nAuthorization: b\r\n\r\n",
	"Expect is 100-continue":                  get + "Expect: 200-ok\r\n\r\n",
	"a body is not compressed":                put + "Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\nx",
	"a PUT is whole":                          put + "Content-Range: bytes 0-0/9\r\nContent-Length: 1\r\n\r\nx",
	"a body is framed in one way":             put + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n" + oneChunk,
	"Transfer-Encoding is chunked":            put + "Transfer-Encoding: identity\r\n\r\n",
	"a chunk's line has no control character": inChunks + "1;\x00\r\nx\r\n0\r\n\r\n",
	"a trailer's lines end in CRLF":           inChunks + "0\r\nA: 1\nB: 2\r\n\r\n",
	"a trailer's name has no space":           inChunks + "0\r\nA b: 1\r\n\r\n",
	"a trailer is bounded":                    inChunks + "0\r\nA: " + strings.Repeat("x", maxChunkLine) + "\r\n\r\n",
	"a handshake still has its Upgrade":       get + "Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n\r\n",
}

var mustBeServed = map[string]string{
	"Host may be empty":                        "GET / HTTP/1.1\r\nHost:\r\n\r\n",
	"Host may be a Unix socket's path":         "GET / HTTP/1.1\r\nHost: %2Frun%2Fa.sock\r\n\r\n",
	"a later minor version is read as 1.1":     strings.Replace(inChunks, "1.1", "1.2", 1) + oneChunk,
	"Transfer-Encoding is a list":              put + "Transfer-Encoding: , chunked\r\n\r\n" + oneChunk,
	"space may come before a chunk extension":  inChunks + "1 ;a\r\nx\r\n0\r\n\r\n",
	"a trailer is ignored, whatever it is":     inChunks + "0\r\nContent-Type: a/b\r\n\r\n",
	"Trailer is ignored, whatever it promises": get + "Trailer: Content-Type\r\n\r\n",
	"the first Content-Type counts":            get + "Content-Type: a/b\r\nContent-Type: a/b; charset=utf-8\r\n\r\n",
}

func TestEachRuleRefusesWhatFasthttpWouldServe(t *testing.T) {
	for rule, sent := range mustBeRefused {
		if passes(sent) {
			t.Errorf("%s: the rule does not hold", rule)
		}
		if len(served(sent)) == 0 {
			t.Errorf("%s: fasthttp sees to that by itself", rule)
		}
	}
}

func TestEachRuleServesWhatFasthttpWouldRefuse(t *testing.T) {
	for rule, sent := range mustBeServed {
		if !passes(sent) {
			t.Errorf("%s: the rule does not hold", rule)
		}
		if len(served(sent)) > 0 {
			t.Errorf("%s: fasthttp sees to that by itself", rule)
		}
	}
}

// fasthttp has these rules too, but it never sees a handshake, nor the fields that frame a body.
func TestWhatFasthttpCannotSeeIsHeldToItsRules(t *testing.T) {
	const upgrade = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n\r\n"
	if !passes(get+upgrade) || len(served(get+upgrade)) != 1 {
		t.Fatal("a good handshake is refused")
	}
	for _, sent := range []string{
		"GET / HTTP/1.1\r\n" + upgrade,
		"GET /\x7f HTTP/1.1\r\nHost: a\r\n" + upgrade,
		get + "Host: a\r\n" + upgrade,
		get + "A: \x00\r\n" + upgrade,
		put + "Content-Length: +1\r\n\r\nx",
		put + "Content-Length: 1\r\nContent-Length: 1\r\n\r\nx",
		strings.Replace(inChunks, "1.1", "1.0", 1) + oneChunk,
		inChunks + "z\r\nx\r\n0\r\n\r\n",
		inChunks + "1\r\nxx\r\n0\r\n\r\n",
	} {
		if passes(sent) || len(served(sent)) > 0 {
			t.Errorf("%q is served", sent)
		}
	}
}

func TestFasthttpTakesMemoryForABodyThatIsOnlyAnnounced(t *testing.T) {
	const announced = 1 << 20
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	served(put + fmt.Sprintf("Content-Length: %d\r\n\r\nx", announced))
	runtime.ReadMemStats(&after)
	if taken := after.TotalAlloc - before.TotalAlloc; taken < announced {
		t.Errorf("it took only %d bytes", taken)
	}
}

func FuzzFasthttpServesWhatPassedAndReadsNoFurther(f *testing.F) {
	for _, sent := range mustBeServed {
		f.Add(sent)
	}
	f.Add("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n")
	f.Add("POST ws://a?b=%&c HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nX_a!: \xe9\r\ncontent-length: 01\r\n\r\nx")
	f.Fuzz(func(t *testing.T, sent string) {
		h, _, size := frame([]byte(sent), len(sent))
		if size == 0 || h.Check() != nil {
			return
		}
		requests := served(string(h.AppendBodiless(nil)) + "GET /next HTTP/1.1\r\nHost: a\r\n\r\n")
		if len(requests) == 0 {
			t.Fatal("fasthttp refuses it")
		}
		r := requests[0]
		if !slices.EqualFunc([][]byte{r.Header.Method(), r.URI().PathOriginal(), r.URI().QueryString(), r.Header.ContentType(), r.Body()},
			[][]byte{h.Method, h.Path, h.Query, h.Field("content-type"), nil}, bytes.Equal) {
			t.Fatalf("fasthttp reads it as %q", r)
		}
		closed := h.Close && len(requests) == 1
		if !closed && (len(requests) != 2 || string(requests[1].RequestURI()) != "/next") {
			t.Fatalf("fasthttp reads %q", requests)
		}
	})
}

func TestATokenHasTheBytesThatHTTPAllows(t *testing.T) {
	const want = "!#$%&'*+-.0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ^_`abcdefghijklmnopqrstuvwxyz|~"
	for c := range 256 {
		if IsToken([]byte{byte(c)}) != (strings.IndexByte(want, byte(c)) >= 0) {
			t.Errorf("wrong about %q", byte(c))
		}
	}
}
