package client

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"
)

const (
	// deflateOffer lets one inflater serve all sockets, because no message may refer to an earlier one.
	deflateOffer = "Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover\r\n"
	gzipOffer    = "Accept-Encoding: gzip\r\n"
	// deflateEnd is the end of a flush, which permessage-deflate leaves out, and then an empty final block.
	deflateEnd = "\x00\x00\xff\xff\x01\x00\x00\xff\xff"
)

var errNoCompression = errors.New("the server declined compression: start a gateway with --compression")

// An inflater reads the messages of permessage-deflate.
type inflater struct {
	in, out bytes.Buffer
	flate   io.ReadCloser
}

var inflaters = sync.Pool{New: func() any { return &inflater{flate: flate.NewReader(nil)} }}

// inflate returns the message, which lasts until the next call.
func (z *inflater) inflate(compressed []byte) ([]byte, error) {
	z.in.Reset()
	z.out.Reset()
	z.in.Write(compressed)
	z.in.WriteString(deflateEnd)
	if err := z.flate.(flate.Resetter).Reset(&z.in, nil); err != nil {
		return nil, err
	}
	if _, err := z.out.ReadFrom(io.LimitReader(z.flate, maxMessage+1)); err != nil {
		return nil, fmt.Errorf("the server sent a message that does not inflate: %w", err)
	}
	if z.out.Len() > maxMessage {
		return nil, errTooLarge
	}
	return z.out.Bytes(), nil
}

// A gzipStream inflates a body that arrives in pieces. A gzip.Reader cannot resume after a failed read, so it runs as
// a coroutine that yields its output, or nil when it needs input.
type gzipStream struct {
	input []byte
	next  func() ([]byte, bool)
	yield func([]byte) bool
	stop  func()
	err   error
}

func newGzipStream() *gzipStream {
	g := &gzipStream{}
	g.next, g.stop = iter.Pull(func(yield func([]byte) bool) {
		g.yield = yield
		g.err = g.run()
	})
	return g
}

func (g *gzipStream) run() error {
	z, err := gzip.NewReader(g)
	if err != nil {
		return err
	}
	buffer := make([]byte, 4096)
	for {
		n, err := z.Read(buffer)
		if !g.yield(buffer[:n]) || err != nil {
			return err
		}
	}
}

// write passes all the text that p completes to body.
func (g *gzipStream) write(p []byte, body func([]byte)) error {
	g.input = p
	for text, _ := g.next(); text != nil; text, _ = g.next() {
		body(text)
	}
	return g.err
}

// Read is for the coroutine.
func (g *gzipStream) Read(p []byte) (int, error) {
	for len(g.input) == 0 {
		if !g.yield(nil) {
			return 0, io.EOF
		}
	}
	n := copy(p, g.input)
	g.input = g.input[n:]
	return n, nil
}
