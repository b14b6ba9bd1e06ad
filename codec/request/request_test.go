package request

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/pires/go-proxyproto"
)

// frame reads one request as a loop does, in pieces of the given size. It
// returns 0 for one that is refused or incomplete.
func frame(data []byte, piece int) (h Head, body []byte, size int) {
	var end, seen int
	var err error
	for end == 0 && err == nil && seen < len(data) {
		upTo := min(seen+piece, len(data))
		end, err = HeadEnd(data[:upTo], seen)
		seen = upTo
	}
	if end == 0 || h.Parse(data[:end]) != nil {
		return h, nil, 0
	}
	_, _, _ = h.Check(), h.ForwardedClient(nil), NormalPath(h.Path) // none may panic
	b, err := NewBody(&h, 1<<10)
	var rest []byte
	for err == nil && !b.Complete() && end < len(data) {
		upTo := min(end+piece, len(data))
		rest, err = b.Read(slices.Concat(rest, data[end:upTo]))
		end = upTo
	}
	if err != nil || !b.Complete() {
		return h, nil, 0
	}
	return h, b.Data, end - len(rest)
}

func TestACloneOutlivesTheBytesOfItsHead(t *testing.T) {
	const fields = " HTTP/1.1\r\nHost: a\r\nOrigin: http://b\r\nAuthorization:\r\nConnection: close\r\nContent-Length: 1\r\n\r\n"
	for _, sent := range []string{"PUT /p?q" + fields, "PUT http://c" + fields, "GET / HTTP/1.0\r\n\r\n"} {
		var h, want Head
		if h.Parse([]byte(sent)) != nil || want.Parse([]byte(sent)) != nil {
			t.Fatalf("%q is refused", sent)
		}
		clone := h.Clone()
		clear(h.Raw)
		if !reflect.DeepEqual(clone, want) {
			t.Errorf("got %+v, want %+v", clone, want)
		}
	}
}

func agreesWithNetHTTP(t *testing.T, data []byte, piece uint8) {
	h, body, size := frame(data, len(data))
	if _, inPieces, sizeInPieces := frame(data, int(piece)+1); sizeInPieces != size || !bytes.Equal(inPieces, body) {
		t.Fatalf("whole: %d bytes, %q; in pieces: %d bytes, %q", size, body, sizeInPieces, inPieces)
	}
	source := bytes.NewReader(data)
	buffered := bufio.NewReader(source)
	want, err := http.ReadRequest(buffered)
	if size == 0 || err != nil { // either may be the stricter
		return
	}
	wantBody, err := io.ReadAll(want.Body)
	if err != nil {
		return
	}
	if wantSize := len(data) - source.Len() - buffered.Buffered(); size != wantSize || !bytes.Equal(body, wantBody) || string(h.Method) != want.Method {
		t.Fatalf("got %s, %d bytes, %q; want %s, %d bytes, %q", h.Method, size, body, want.Method, wantSize, wantBody)
	}
}

func FuzzRequestsEndWhereNetHTTPSays(f *testing.F) {
	for _, request := range []string{
		"GET /a?b HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\n\r\n",
		"PUT http://x HTTP/1.0\r\nContent-Length: 2\r\nConnection: close\r\n\r\n{}",
		"POST / HTTP/1.1\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
	} {
		if _, _, size := frame([]byte(request+"GET"), 1); size != len(request) {
			f.Fatalf("%q ends at %d", request, size)
		}
		f.Add([]byte(request+"GET"), uint8(0))
	}
	f.Fuzz(agreesWithNetHTTP)
}

func FuzzChunksEndWhereNetHTTPSays(f *testing.F) {
	f.Add("A;x=y\r\n0123456789\r\n01 \r\n\n\r\n0\r\nT: 1\r\n\r\nGET", uint8(2))
	f.Add("0\r\n"+string(bytes.Repeat([]byte("x"), maxChunkLine))+"\r\n\r\n", uint8(0))
	f.Fuzz(func(t *testing.T, chunks string, piece uint8) {
		agreesWithNetHTTP(t, []byte("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"+chunks), piece)
	})
}

func FuzzAProxyHeaderIsTheSameHoweverItArrives(f *testing.F) {
	f.Add([]byte("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET"))
	f.Add([]byte("PROXY UNKNOWN\r\n"))
	f.Add([]byte(proxyV2 + "\x21\x11\x00\x10\xc0\x00\x02\x01\xc0\x00\x02\x02\x00\x01\x00\x02\x04\x00\x01xGET"))
	f.Add([]byte(proxyV2 + "\x20\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := ParseProxy(data)
		if err != nil || p.Size == 0 {
			return
		}
		for end := range p.Size {
			if part, err := ParseProxy(data[:end]); !part.Undecided || err != nil {
				t.Fatalf("the first %d bytes give %+v, %v", end, part, err)
			}
		}
		if data[0] == 'P' { // version 1 is not the library's to read
			return
		}
		source := bytes.NewReader(data)
		buffered := bufio.NewReaderSize(source, len(data))
		header, err := proxyproto.Read(buffered)
		if size := len(data) - source.Len() - buffered.Buffered(); err != nil || size != p.Size {
			t.Fatalf("got %+v; as a stream it has %d bytes, %v", p, size, err)
		}
		if header.Command.IsLocal() && p.Source != (netip.Addr{}) {
			t.Fatalf("a health check is from %v", p.Source)
		}
	})
}
