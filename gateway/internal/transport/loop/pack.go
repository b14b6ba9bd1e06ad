package loop

import (
	"bytes"
	"hash/maphash"
	"time"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
)

// A connection whose protocol allows several messages in a frame or stream queues them
// uncompressed, as records. When its output leaves, each batch of adjacent records is
// compressed as one text. A batch refers to nothing outside itself, so no connection has a
// compressor, and all that get the same batch share the result.
//
// A record is a WebSocket frame with a bit that never reaches the wire. That keeps it
// apart from the other frames of the output, which end a batch.

const (
	opRecord = ws.OpText | 0x20

	// MaxRecord is the size of message above which company does not pay. It is compressed once for all loops instead.
	MaxRecord = 8 << 10
	// maxBatch is as far as deflate looks back, and the least that clients take in one message.
	maxBatch = 32 << 10
)

// Subscribers of different topics share no batch, so the work could grow with their number. A loop therefore compresses
// batches on credit, in bytes. Each record earns what compressing it alone would cost, and time earns some more.
// Without credit a batch's records are compressed one by one, which all connections do share.
const (
	startCost       = 2 << 10 // starting a block takes as long as this much text
	creditPerSecond = 32 << 20
	maxCredit       = 2 * flushAtBytes // bounds the time of one flush
)

// packer is a loop's recent results, and its credit.
type packer struct {
	results map[uint64]result // by the hash of their frames
	memory  []byte            // that results point into
	text    []byte            // scratch space

	spent    int // of maxCredit
	earnedAt time.Duration

	streams map[*Conn]*gzipStream
}

// result is what goes on the wire for a batch, or for one frame.
type result struct {
	frames, wire []byte
	stream       bool
}

var framesSeed = maphash.MakeSeed()

// Batches reports whether to queue c's next publication, which may wait for delay, as a Record. One that is
// likely to leave a WebSocket alone is better compressed at once, for all loops.
func (c *Conn) Batches(delay time.Duration) bool {
	return c.is(gzipped) || c.is(takesRecords) && (c.unsent > 0 || delay > 0)
}

// Record puts a message in the arena, for connections that batch. It will be compressed together with other
// records, and the size of the result shows what they have in common. So it must hold nobody's secret.
func (l *Loop) Record(text []byte) Span {
	l.packer.earn(startCost + len(text))
	return l.Frame(opRecord, text, false)
}

// pack returns output as it goes on the wire, or to TLS.
func (c *Conn) pack(output []byte) []byte {
	if !c.deflate {
		return output
	}
	return c.packRecords(output)
}

func (c *Conn) packRecords(output []byte) []byte {
	switch l := c.loop; {
	case c.is(gzipped):
		return c.packStream(output)
	case c.is(takesRecords) && hasRecord(output):
		start := len(l.gather)
		l.gather = l.appendPacked(l.gather, output, false)
		return l.gather[start:]
	case c.endpoint.Batches:
		c.marks |= takesRecords // only now that the handshake, which is no frame, has left
	}
	return output
}

func hasRecord(frames []byte) bool {
	for len(frames) > 0 {
		var op ws.OpCode
		op, _, frames = frame.Cut(frames)
		if op == opRecord {
			return true
		}
	}
	return false
}

func (l *Loop) appendPacked(dst, frames []byte, stream bool) []byte {
	for len(frames) > 0 {
		op, _, rest := frame.Cut(frames)
		first := frames[:len(frames)-len(rest)]
		switch batch := leadingBatch(frames); {
		case len(batch) > len(first):
			dst, rest = l.appendBatch(dst, batch, stream), frames[len(batch):]
		case op == opRecord || stream:
			dst = append(dst, l.packer.alone(first, stream)...)
		default:
			dst = append(dst, first...)
		}
		frames = rest
	}
	return dst
}

// leadingBatch returns the records that frames starts with, up to maxBatch.
func leadingBatch(frames []byte) []byte {
	size := 0
	for size < len(frames) {
		op, _, rest := frame.Cut(frames[size:])
		end := len(frames) - len(rest)
		if op != opRecord || end > maxBatch {
			break
		}
		size = end
	}
	return frames[:size]
}

func (l *Loop) appendBatch(dst, batch []byte, stream bool) []byte {
	p := &l.packer
	key, wire := p.find(batch, stream)
	if wire != nil {
		return append(dst, wire...)
	}
	if p.spend(startCost+len(batch), l.now) {
		l.server.batchesCompressed.Inc()
		return append(dst, p.compress(frame.Thorough, key, batch, stream)...)
	}
	l.server.batchesSplit.Inc()
	for len(batch) > 0 {
		_, _, rest := frame.Cut(batch)
		dst = append(dst, p.alone(batch[:len(batch)-len(rest)], stream)...)
		batch = rest
	}
	return dst
}

func (p *packer) earn(credit int) { p.spent = max(p.spent-credit, 0) }

func (p *packer) spend(cost int, now time.Duration) bool {
	p.earn(int(min(now-p.earnedAt, time.Second).Seconds() * creditPerSecond))
	p.earnedAt = now
	if p.spent+cost > maxCredit {
		return false
	}
	p.spent += cost
	return true
}

// alone returns the wire form of one frame's text.
func (p *packer) alone(one []byte, stream bool) []byte {
	key, wire := p.find(one, stream)
	if wire == nil {
		return p.compress(frame.Quick, key, one, stream)
	}
	return wire
}

// find returns what compress has made of the same frames, or nil.
func (p *packer) find(frames []byte, stream bool) (key uint64, wire []byte) {
	key = maphash.Bytes(framesSeed, frames)
	if known := p.results[key]; known.stream == stream && bytes.Equal(known.frames, frames) {
		wire = known.wire
	}
	return key, wire
}

// compress returns the texts of frames as blocks of a stream, or as the lines of one frame.
func (p *packer) compress(with *frame.Compressor, key uint64, frames []byte, stream bool) (wire []byte) {
	p.text = p.text[:0]
	for rest := frames; len(rest) > 0; {
		var text []byte
		_, text, rest = frame.Cut(rest)
		p.text = append(p.text, text...)
		if !stream && len(rest) > 0 {
			p.text = append(p.text, '\n')
		}
	}
	start, middle := len(p.memory), len(p.memory)+len(frames)
	p.memory = append(p.memory, frames...)
	if stream {
		p.memory = with.AppendBlocks(p.memory, p.text)
	} else {
		p.memory = with.AppendFrame(p.memory, ws.OpText, p.text)
	}
	if p.results == nil {
		p.results = make(map[uint64]result)
	}
	p.results[key] = result{frames: p.memory[start:middle], wire: p.memory[middle:], stream: stream}
	return p.memory[middle:]
}

// forgetIfFull runs between flushes, so that within one nothing is compressed twice.
func (p *packer) forgetIfFull() {
	if len(p.memory) < flushAtBytes {
		return
	}
	clear(p.results)
	p.memory, p.text = trim(p.memory), trim(p.text)
	if p.memory == nil { // a burst has made the map very large too
		p.results = nil
	}
}
