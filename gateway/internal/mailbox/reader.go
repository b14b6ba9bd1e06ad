package mailbox

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
)

// Listener gets what a Reader reads, on the connection's loop. After an error,
// ErrEnded for a plain end, it gets no more.
type Listener interface {
	Batch(batch Batch, err error)
}

// Reader is a held request's place at a mailbox. It has no goroutine while it
// waits: the mailbox wakes it, and it fetches at its connection's pace. From
// Start on it belongs to that connection's loop.
type Reader struct {
	office *Office
	caller Caller
	key    readerKey

	conn   atomic.Pointer[loop.Conn]
	remote atomic.Bool

	listener Listener
	box      *box // while the mailbox is on this node
	after    uint64

	fetching, again, ending, ended bool
}

// Open replaces the subscriber's held request with a new one, which starts
// after an event id or for 0 with what is unread. It must be closed.
func (o *Office) Open(ctx context.Context, caller Caller, after uint64) (*Reader, error) {
	r := &Reader{office: o, caller: caller}
	o.mu.Lock()
	o.lastReader++
	r.key = readerKey{o.node, o.lastReader}
	o.readers[r.key.Number] = r
	o.mu.Unlock()
	unread, err := o.do(ctx, request{Op: opAttach, Caller: caller, Reader: r.key})
	if err != nil {
		r.Close()
		return nil, err
	}
	r.after = cmp.Or(after, unread.ID)
	r.locate(o.box(caller.ID))
	return r, nil
}

// After returns the event id that the reader starts after.
func (r *Reader) After() uint64 { return r.after }

func (r *Reader) locate(b *box) {
	r.box = b
	r.remote.Store(b == nil)
}

// Start begins to read, in a later turn of the loop.
func (r *Reader) Start(conn *loop.Conn, listener Listener) {
	r.listener = listener
	r.conn.Store(conn)
	r.wake()
}

// wake is for any goroutine.
func (r *Reader) wake() {
	if conn := r.conn.Load(); conn != nil {
		conn.Post(r.Fetch)
	}
}

// Fetch reads on, unless the connection is congested; then it is for the
// session's Drained to call.
func (r *Reader) Fetch() {
	conn := r.conn.Load()
	if r.again = r.fetching; r.fetching || r.ended || conn.Congested() {
		return
	}
	if r.box != nil {
		batch, err := r.box.read(r.after, pageSize, r.key, r.wake)
		if !errors.Is(err, errMoved) {
			r.fetched(batch, err)
			return
		}
	}
	r.fetching = true
	o, read := r.office, request{Op: opRead, Caller: r.caller, After: r.after, Size: pageSize, Reader: r.key}
	o.spawn(func() {
		batch, err := o.do(o.ctx, read)
		b := o.box(read.Caller.ID)
		conn.Post(func() {
			r.fetching = false
			r.locate(b)
			r.fetched(batch, err)
		})
	})
}

func (r *Reader) fetched(batch Batch, err error) {
	if err == nil {
		r.after = batch.ID
	}
	if !r.ended && (err != nil || !batch.Empty()) {
		r.ended = err != nil
		r.listener.Batch(batch, err)
	}
	switch {
	case r.ending:
		r.End()
	case batch.More || r.again:
		r.wake()
	}
}

// End ends the request as soon as no batch is on its way, so that none is lost.
func (r *Reader) End() {
	if r.ending = true; !r.fetching && !r.ended {
		r.ended = true
		r.listener.Batch(Batch{}, ErrEnded)
	}
}

// Close gives up the reader's place. It may be called from the Listener, and twice.
func (r *Reader) Close() {
	r.ended = true
	o := r.office
	o.mu.Lock()
	delete(o.readers, r.key.Number)
	o.mu.Unlock()
	if b := r.box; b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.reader == r.key {
			b.wake, b.touched = nil, o.now()
		}
	}
}
