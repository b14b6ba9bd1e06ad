package loop

import (
	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/codec/sse"
)

// gzipStream is all that a compressed event stream keeps between sends. Its unsent
// output is frames like a WebSocket's, and pack turns each into deflate blocks.
type gzipStream struct {
	head int // bytes of unsent output from before the first frame
	// The checksums of all packed text, and of the part that a slow reader's backlog can no longer drop.
	packed, begun sse.Checksum
}

// Gzip compresses all that a Stream sends from now on.
func (c *Conn) Gzip() {
	if c.phase != phaseStream {
		return
	}
	c.Write([]byte(sse.GzipHeader))
	c.deflate = true
	c.marks |= gzipped
	p := &c.loop.packer
	if p.streams == nil {
		p.streams = make(map[*Conn]*gzipStream)
	}
	p.streams[c] = &gzipStream{head: int(c.unsent)}
}

// Raw is Loop.Raw for c, and for other streams with the same Deflate. Only this and Record may be queued after Gzip.
func (c *Conn) Raw(data []byte) Span {
	if c.is(gzipped) {
		return c.loop.Frame(ws.OpText, data, false)
	}
	return c.loop.Raw(data)
}

func (c *Conn) packStream(output []byte) []byte {
	l, s := c.loop, c.gzipStream()
	start, frames := len(l.gather), output[s.head:]
	l.gather = append(l.gather, output[:s.head]...)
	l.gather = l.appendPacked(l.gather, frames, true)
	s.head = 0
	for len(frames) > 0 {
		var text []byte
		_, text, frames = frame.Cut(frames)
		s.packed.Add(text)
	}
	if c.backlog == nil {
		s.begun = s.packed
	}
	if !c.Open() { // nothing more can be queued
		l.gather = sse.AppendGzipEnd(l.gather, s.packed)
		c.endGzip()
	}
	return l.gather[start:]
}

// gzipStream returns nil unless c is a compressed stream.
func (c *Conn) gzipStream() *gzipStream {
	if !c.is(gzipped) {
		return nil
	}
	return c.loop.packer.streams[c]
}

func (c *Conn) endGzip() {
	if c.is(gzipped) {
		delete(c.loop.packer.streams, c)
		c.marks &^= gzipped
		c.deflate = false
	}
}
