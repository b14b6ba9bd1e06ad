package client

import "testing"

func TestAResponseMayBeSplitAtAnyByte(t *testing.T) {
	const next = "HTTP/1.1 200 OK"
	for response, want := range map[string]string{
		"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello":                                                   "hello",
		"HTTP/1.1 202 Accepted\r\ncontent-length:0\r\n\r\n":                                                   "",
		"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n":                                      "",
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;a=b\r\nhe\r\n3\r\n\r\n0\r\n0\r\nA: b\r\n\r\n": "he\r\n0",
	} {
		input := []byte(response + next)
		for piece := 1; piece <= len(input); piece++ {
			var r responseReader
			var body []byte
			used, done := 0, false
			for end := piece; !done && end < len(input)+piece; end += piece {
				n, finished, err := r.read(input[used:min(end, len(input))], func(p []byte) { body = append(body, p...) })
				if err != nil {
					t.Fatal(err)
				}
				used, done = used+n, finished
			}
			if !done || string(body) != want || string(input[used:]) != next {
				t.Fatalf("%q in pieces of %d: done %v, body %q, rest %q", response, piece, done, body, input[used:])
			}
		}
	}
}
