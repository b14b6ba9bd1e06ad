package link

import "github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"

// keptBatch is the most bytes of heads for which a batch's memory is used again.
const keptBatch = 32 << 10

// batch is records whose bodies have not been copied yet.
type batch struct {
	heads  []byte // each record's length and head
	bodies []body
}

type body struct {
	at   int // in heads
	data []byte
}

// outgoing is the bytes of the outgoing stream. It belongs to the goroutine that uses the link's drafts.
type outgoing struct {
	unacked queue
	start   uint64 // the offset of its first byte
	spare   batch
}

// Draft is the copying that a link has put off, so that it need not be done under the lock that guards the link.
// Each draft is stored, and its frame appended, before the link's next draft is taken.
type Draft struct {
	// Due says that there is a frame to send.
	Due bool

	out     *outgoing
	written batch
	acked   uint64
	frame   Frame // without data
	size    int   // of the data
}

// Store copies the records written since the last draft, and frees what was acknowledged.
func (d *Draft) Store() {
	out, done := d.out, 0
	out.unacked.drop(int(d.acked - out.start))
	out.start = d.acked
	for _, b := range d.written.bodies {
		out.unacked.push(d.written.heads[done:b.at])
		out.unacked.push(b.data)
		done = b.at
	}
	out.unacked.push(d.written.heads[done:])

	clear(d.written.bodies)
	out.spare = batch{}
	if cap(d.written.heads) <= keptBatch {
		out.spare = batch{d.written.heads[:0], d.written.bodies[:0]}
	}
}

// AppendFrame appends the frame, after Store.
func (d *Draft) AppendFrame(dst []byte) []byte {
	dst = append(varint.Append(dst, d.frame.Epoch, d.frame.offset, d.frame.ack), d.frame.flags)
	return d.out.unacked.appendRange(dst, int(d.frame.offset-d.acked), d.size)
}
