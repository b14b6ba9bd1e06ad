package client

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

var crlf = []byte("\r\n")

// responseReader parses one HTTP/1.1 response from input that may be split at any byte.
type responseReader struct {
	status     int    // 0 until the head is complete
	statusLine string // for a refusal
	closes     bool   // the server will close the connection afterwards
	compressed bool   // the body is in gzip, or the WebSocket has permessage-deflate
	chunked    bool
	lastChunk  bool
	left       int64  // bytes of the body or of the chunk
	excerpt    []byte // the start of a body that nobody else reads
}

// read consumes what it can of p, passing the body of a successful response to body if that is not nil.
func (r *responseReader) read(p []byte, body func([]byte)) (used int, done bool, err error) {
	if r.status == 0 {
		used, err = r.readHead(p)
		if r.status == 0 || err != nil {
			return 0, false, err
		}
	}
	if body == nil || !r.ok() {
		body = r.keepExcerpt
	}
	for {
		if n := int(min(r.left, int64(len(p)-used))); n > 0 {
			body(p[used : used+n])
			used += n
			r.left -= int64(n)
		}
		if r.left > 0 || !r.chunked {
			return used, r.left == 0, nil
		}
		line, _, whole := bytes.Cut(p[used:], crlf)
		if !whole {
			return used, false, nil
		}
		used += len(line) + len(crlf)
		switch {
		case r.lastChunk && len(line) == 0:
			return used, true, nil
		case r.lastChunk, len(line) == 0: // a trailer, or the end of a chunk
		default:
			digits, _, _ := bytes.Cut(line, []byte(";"))
			size, err := strconv.ParseUint(string(digits), 16, 31)
			if err != nil {
				return used, false, fmt.Errorf("the server sent the chunk size %.20q", line)
			}
			r.left, r.lastChunk = int64(size), size == 0
		}
	}
}

func (r *responseReader) readHead(p []byte) (int, error) {
	const start = "HTTP/1."
	if n := min(len(p), len(start)); string(p[:n]) != start[:n] {
		return 0, fmt.Errorf("the server does not answer in HTTP (is it wss, not ws?): %.20q", p)
	}
	head, _, whole := bytes.Cut(p, []byte("\r\n\r\n"))
	if !whole {
		return 0, nil
	}
	first, headers, _ := strings.Cut(string(head), "\r\n")
	_, r.statusLine, _ = strings.Cut(first, " ")
	code, _, _ := strings.Cut(r.statusLine, " ")
	r.status, _ = strconv.Atoi(code)
	if r.status == 0 {
		return 0, errors.New("the server's answer has no HTTP status")
	}
	r.left = math.MaxInt64 // until the connection ends
	for line := range strings.SplitSeq(strings.ToLower(headers), "\r\n") {
		name, value, _ := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		switch name {
		case "content-length":
			size, err := strconv.ParseUint(value, 10, 63)
			if err != nil {
				return 0, fmt.Errorf("the server sent the content length %.20q", value)
			}
			r.left = int64(size)
		case "transfer-encoding":
			r.chunked = value == "chunked"
		case "content-encoding", "sec-websocket-extensions":
			r.compressed = value == "gzip" || strings.HasPrefix(value, "permessage-deflate")
		case "connection":
			r.closes = value == "close"
		}
	}
	// A refusal of unknown length is cut short: its status says enough.
	if r.chunked || r.status == 101 || r.status == 204 || (!r.ok() && r.left == math.MaxInt64) {
		r.left = 0
	}
	return len(head) + 2*len(crlf), nil
}

func (r *responseReader) ok() bool { return r.status/100 == 2 }

func (r *responseReader) keepExcerpt(p []byte) {
	const longest = 512
	r.excerpt = append(r.excerpt, p[:min(len(p), longest-len(r.excerpt))]...)
}

func (r *responseReader) refusal() error {
	return refusal("HTTP " + r.statusLine + " " + string(r.excerpt))
}
