// Package link turns frames that may be lost, repeated or reordered into one
// ordered stream of records in each direction. It does no I/O and has no clock.
//
// A frame carries an epoch, the offset of its bytes in the sender's stream, and
// how much the sender has received. The receiver takes only the bytes that come
// next, and asks for the rest again. Either end may give up on the streams by
// starting a higher epoch. The other end then follows, and frames of lower
// epochs are dropped.
package link

import (
	"encoding/binary"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

const (
	// HeaderSize is the most that a frame adds to its data.
	HeaderSize = 1 + 3*binary.MaxVarintLen64

	// A sender has at most this much unacknowledged, so neither NATS nor a slow
	// receiver has to hold more.
	windowBytes  = 2 << 20
	windowFrames = 256
)

// The flags of a frame.
const (
	flagResend = 1 << iota // bytes are missing after Ack
	flagProbe              // the sender is waiting for an acknowledgement
)

// Frame is a parsed frame.
type Frame struct {
	Epoch       uint64
	offset, ack uint64
	flags       byte
	data        []byte
}

// Parse reads a frame, which then refers to raw.
func Parse(raw []byte) (f Frame, ok bool) {
	r := varint.Reader{Rest: raw}
	f.Epoch, f.offset, f.ack = r.Number(), r.Number(), r.Number()
	if len(r.Rest) == 0 {
		return f, false
	}
	f.flags, f.data = r.Rest[0], r.Rest[1:]
	return f, true
}

// Link is one end of one epoch. It is not safe for concurrent use.
type Link struct {
	epoch uint64

	// The outgoing stream.
	unacked     queue    // its bytes from acked on
	acked, sent uint64   // offsets
	inFlight    []uint64 // where each unacknowledged frame ends
	ackedAtTick uint64

	// The incoming stream.
	received, reported uint64 // offsets
	unreported         int    // frames
	askedAgain         bool   // for the bytes after received, since the last Tick

	flags    byte // for the next frame
	frameDue bool // even if it has no data
}

// New returns a link with both streams at their start.
func New(epoch uint64) *Link { return &Link{epoch: epoch} }

// Epoch returns the link's epoch.
func (l *Link) Epoch() uint64 { return l.epoch }

// Write adds a record, given in parts, to the outgoing stream.
func (l *Link) Write(parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	var length [binary.MaxVarintLen64]byte
	l.unacked.push(binary.AppendUvarint(length[:0], uint64(size)))
	for _, part := range parts {
		l.unacked.push(part)
	}
}

// Unacked returns the bytes that were written and are not acknowledged.
func (l *Link) Unacked() int { return l.unacked.size }

// Unsent returns those of them that have not been in a frame.
func (l *Link) Unsent() int { return l.unacked.size - int(l.sent-l.acked) }

// Progress returns how far the outgoing stream is acknowledged, and the incoming one received.
func (l *Link) Progress() (acked, received uint64) { return l.acked, l.received }

// Due reports whether AppendFrame has something to send.
func (l *Link) Due() bool { return l.frameDue || l.sendable() > 0 }

func (l *Link) sendable() int {
	if len(l.inFlight) >= windowFrames {
		return 0
	}
	return min(l.Unsent(), windowBytes-int(l.sent-l.acked))
}

// AppendFrame appends the next frame, with at most maxData bytes of the stream.
func (l *Link) AppendFrame(dst []byte, maxData int) []byte {
	dst = append(varint.Append(dst, l.epoch, l.sent, l.received), l.flags)
	l.flags, l.frameDue, l.reported, l.unreported = 0, false, l.received, 0
	if size := min(l.sendable(), maxData); size > 0 {
		dst = l.unacked.appendRange(dst, int(l.sent-l.acked), size)
		l.sent += uint64(size)
		l.inFlight = append(l.inFlight, l.sent)
	}
	return dst
}

// Receive takes a frame of the link's epoch, and returns the bytes with which it
// continues the incoming stream.
func (l *Link) Receive(f Frame) []byte {
	l.acknowledge(f)
	l.frameDue = l.frameDue || f.flags&flagProbe != 0
	if f.offset > l.received {
		if !l.askedAgain {
			l.askedAgain, l.frameDue, l.flags = true, true, l.flags|flagResend
		}
		return nil
	}
	if f.offset+uint64(len(f.data)) <= l.received {
		return nil
	}
	fresh := f.data[l.received-f.offset:]
	l.received += uint64(len(fresh))
	l.askedAgain = false
	l.unreported++
	if l.unreported >= windowFrames/4 || l.received-l.reported >= windowBytes/4 {
		l.frameDue = true
	}
	return fresh
}

func (l *Link) acknowledge(f Frame) {
	if f.ack < l.acked || f.ack > l.acked+uint64(l.unacked.size) {
		return
	}
	l.unacked.drop(int(f.ack - l.acked))
	l.acked, l.sent = f.ack, max(l.sent, f.ack)
	if f.flags&flagResend != 0 {
		l.sent, l.inFlight = l.acked, l.inFlight[:0]
	}
	arrived, _ := slices.BinarySearch(l.inFlight, l.acked+1)
	l.inFlight = slices.Delete(l.inFlight, 0, arrived)
}

// Tick is called at intervals. It makes up for a frame that was lost with none after it.
func (l *Link) Tick() {
	if l.sent > l.acked && l.acked == l.ackedAtTick {
		l.frameDue, l.flags = true, l.flags|flagProbe
	}
	l.frameDue = l.frameDue || l.received > l.reported
	l.ackedAtTick, l.askedAgain = l.acked, false
}
