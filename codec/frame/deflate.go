package frame

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/gobwas/ws"
	"github.com/klauspost/compress/flate"
)

// minDeflate is the payload size below which compressing does not pay.
const minDeflate = 128

// ErrTooLarge is for a message that inflates past its limit.
var ErrTooLarge = errors.New("the message inflates past the limit")

// Neither side keeps a window between messages, so a connection owns no
// compression state and these pools serve all of them.
var (
	// Quick is for a single message.
	Quick = newCompressor(flate.BestSpeed)
	// Thorough is for a batch of similar messages. It takes nearly twice as long, and saves another sixth.
	Thorough = newCompressor(flate.DefaultCompression)

	inflaters = sync.Pool{New: func() any { return &inflater{reader: flate.NewReader(nil)} }}
)

// Compressor deflates at one level. It is safe for concurrent use.
type Compressor struct{ deflaters sync.Pool }

func newCompressor(level int) *Compressor {
	return &Compressor{sync.Pool{New: func() any {
		w, _ := flate.NewWriter(nil, level) // fails on a bad level only
		return &deflater{writer: w}
	}}}
}

type deflater struct {
	writer *flate.Writer
	out    bytes.Buffer
}

type inflater struct {
	reader io.Reader
	in     bytes.Buffer
}

const (
	flushMarker = "\x00\x00\xff\xff" // ends every message; left off the wire
	finalBlock  = "\x01\x00\x00\xff\xff"
	stored      = 0 // the first byte of a block that is not compressed

	windowSize = 32 << 10
	// maxFinalBlocks bounds the work in a message, since each one copies the window.
	maxFinalBlocks = 128
)

// AppendFrame is Append for a connection that agreed on compression. A
// payload that would not shrink goes as it is.
func (c *Compressor) AppendFrame(dst []byte, op ws.OpCode, payload []byte) []byte {
	if len(payload) < minDeflate {
		return Append(dst, op, payload)
	}
	d := c.deflaters.Get().(*deflater)
	defer c.deflaters.Put(d)
	if packed := bytes.TrimSuffix(d.deflate(payload), []byte(flushMarker)); len(packed) < len(payload) {
		return Append(dst, rsvCompressed<<4|op, packed)
	}
	return Append(dst, op, payload)
}

// AppendBlocks appends text as deflate blocks that refer to nothing before them and end on a whole byte, so they can
// stand anywhere in a stream. The last is empty, which makes a reader hand over what it has. Text that does not shrink
// grows by ten bytes.
func (c *Compressor) AppendBlocks(dst, text []byte) []byte {
	if n := byte(len(text)); len(text) < minDeflate {
		dst = append(dst, stored, n, 0, ^n, 0xff)
		dst = append(dst, text...)
		return append(append(dst, stored), flushMarker...)
	}
	d := c.deflaters.Get().(*deflater)
	defer c.deflaters.Put(d)
	return append(dst, d.deflate(text)...)
}

func (d *deflater) deflate(text []byte) []byte {
	d.out.Reset()
	d.writer.Reset(&d.out)
	_, _ = d.writer.Write(text) // a bytes.Buffer takes everything
	_ = d.writer.Flush()
	return d.out.Bytes()
}

// Inflate decompresses a message into buf's storage, and gives up with
// ErrTooLarge as soon as it passes limit bytes.
func Inflate(buf, packed []byte, limit int) ([]byte, error) {
	f := inflaters.Get().(*inflater)
	defer inflaters.Put(f)
	f.in.Reset()
	f.in.Write(packed)
	f.in.WriteString(flushMarker + finalBlock)

	// A sender may mark any block as final and go on with the next, which can refer
	// to the earlier ones. The reader stops there, so it is started again.
	out := bytes.NewBuffer(buf[:0])
	for range maxFinalBlocks {
		_ = f.reader.(flate.Resetter).Reset(&f.in, out.Bytes()[max(0, out.Len()-windowSize):]) // always nil
		if _, err := out.ReadFrom(io.LimitReader(f.reader, int64(limit-out.Len())+1)); err != nil {
			return buf, fmt.Errorf("the message cannot be inflated: %w", err)
		}
		if out.Len() > limit {
			return out.Bytes(), ErrTooLarge
		}
		if f.in.Len() <= len(flushMarker+finalBlock) {
			return out.Bytes(), nil
		}
	}
	return buf, fmt.Errorf("the message has more than %d final blocks", maxFinalBlocks)
}
