// Package link turns frames that may be lost, repeated or reordered into one
// ordered stream of records in each direction. It does no I/O and has no clock.
//
// A frame carries an epoch, the offset of its bytes in the sender's stream, and
// how much the sender has read. The receiver takes only the bytes that come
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
	acked, sent, written uint64   // offsets
	inFlight             []uint64 // where each unacknowledged frame ends
	ackedAtTick          uint64
	fresh                batch  // written since the last Draft
	drafted              uint64 // the offset at which that starts
	out                  outgoing

	// The incoming stream.
	reported, read, received uint64   // offsets
	unread                   [][]byte // the bytes from read on, by frame
	unreported               int      // frames
	askedAgain               bool     // for the bytes after received, since the last Tick

	flags    byte // for the next frame
	frameDue bool // even if it has no data
}

// New returns a link with both streams at their start.
func New(epoch uint64) *Link { return &Link{epoch: epoch} }

// Epoch returns the link's epoch.
func (l *Link) Epoch() uint64 { return l.epoch }

// Write adds a record to the outgoing stream. It copies head, and keeps data, which must not change.
func (l *Link) Write(head, data []byte) {
	b, before := &l.fresh, len(l.fresh.heads)
	b.heads = append(binary.AppendUvarint(b.heads, uint64(len(head)+len(data))), head...)
	if len(data) > 0 {
		b.bodies = append(b.bodies, body{len(b.heads), data})
	}
	l.written += uint64(len(b.heads) - before + len(data))
}

// Unacked returns the bytes that were written and are not acknowledged.
func (l *Link) Unacked() int { return int(l.written - l.acked) }

// Unsent returns those of them that have not been in a frame.
func (l *Link) Unsent() int { return int(l.written - l.sent) }

// Progress returns how far the outgoing stream is acknowledged, and the incoming one read.
func (l *Link) Progress() (acked, read uint64) { return l.acked, l.read }

// Due reports whether there is a frame to send.
func (l *Link) Due() bool { return l.frameDue || l.sendable() > 0 }

func (l *Link) sendable() int {
	if len(l.inFlight) >= windowFrames {
		return 0
	}
	return min(l.Unsent(), windowBytes-int(l.sent-l.acked))
}

// Draft chooses the next frame, if one is due, with at most maxData bytes of the stream.
func (l *Link) Draft(maxData int) Draft {
	d := Draft{Due: l.Due(), out: &l.out, written: l.fresh, acked: l.acked}
	l.fresh, l.drafted = l.out.spare, l.written
	if !d.Due {
		return d
	}
	d.frame, d.size = Frame{Epoch: l.epoch, offset: l.sent, ack: l.read, flags: l.flags}, min(l.sendable(), maxData)
	l.flags, l.frameDue, l.reported, l.unreported = 0, false, l.read, 0
	if d.size > 0 {
		l.sent += uint64(d.size)
		l.inFlight = append(l.inFlight, l.sent)
	}
	return d
}

// Receive takes a frame of the link's epoch, and keeps for Read the bytes with which it continues the incoming stream.
func (l *Link) Receive(f Frame) {
	l.acknowledge(f)
	l.frameDue = l.frameDue || f.flags&flagProbe != 0
	if f.offset > l.received {
		if !l.askedAgain {
			l.askedAgain, l.frameDue, l.flags = true, true, l.flags|flagResend
		}
		return
	}
	if end := f.offset + uint64(len(f.data)); end > l.received && end-l.read <= windowBytes {
		l.unread = append(l.unread, f.data[l.received-f.offset:])
		l.received, l.askedAgain = end, false
	}
}

// Unread reports whether Read has something to return.
func (l *Link) Unread() bool { return len(l.unread) > 0 }

// Read returns the next frame's part of the incoming stream. Only what was read is acknowledged, so the window
// bounds the rest.
func (l *Link) Read() []byte {
	data := l.unread[0]
	l.unread = slices.Delete(l.unread, 0, 1)
	l.read += uint64(len(data))
	l.unreported++
	if l.unreported >= windowFrames/4 || l.read-l.reported >= windowBytes/4 {
		l.frameDue = true
	}
	return data
}

func (l *Link) acknowledge(f Frame) {
	if f.ack < l.acked || f.ack > l.drafted {
		return
	}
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
	l.frameDue = l.frameDue || l.read > l.reported
	l.ackedAtTick, l.askedAgain = l.acked, false
}
