package polling

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Listener gets what a Reader reads, on the connection's loop. After an error,
// ErrEnded for a plain end, it gets no more. It must not keep a batch's Messages.
type Listener interface {
	Batch(batch Batch, err error)
}

// Reader is a held request's place at a mailbox. It has no goroutine while it
// waits: the mailbox wakes it, and it fetches at its connection's pace. From
// Start on it belongs to that connection's loop. It is embedded in its session,
// and not copied after Open.
type Reader struct {
	registry *Registry
	caller   Caller
	number   uint64

	listener Listener
	box      *mailbox // while the mailbox is on this node
	after    uint64

	fetching, again, ending, ended, remote bool

	mayRepeat bool // the first batch must warn that messages may come twice
	answered  bool // the client has been given a batch
	refilling bool // see Refill

	closed atomic.Bool
	conn   atomic.Pointer[loop.Conn]
}

// Open makes r the subscriber's held request (a stream or long poll), in place of any
// other. r starts after the event id after, or with the unread messages if that is 0.
// If Open succeeds, r must be closed.
func (o *Registry) Open(ctx context.Context, r *Reader, caller Caller, after uint64) error {
	r.registry, r.caller, r.number = o, Caller{ID: caller.ID, Grant: caller.Grant}, o.lastReader.Add(1)
	attach := caller.request(opAttach)
	attach.After, attach.Reader, attach.local = after, r.key(), r
	unread, err := o.do(ctx, attach)
	if err != nil {
		return err
	}
	r.after, r.mayRepeat = cmp.Or(after, unread.ID), unread.Notice != ""
	r.locate()
	return nil
}

func (r *Reader) key() readerKey { return readerKey{r.registry.node, r.number} }

// Conn returns the connection that was given to Start, or nil before.
func (r *Reader) Conn() *loop.Conn { return r.conn.Load() }

// After returns the event id that the reader starts after.
func (r *Reader) After() uint64 { return r.after }

// locate finds the mailbox that r may read directly: one on this node that has
// checked r's token itself.
func (r *Reader) locate() {
	b := r.registry.find(r.caller.ID)
	r.box = nil
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.local == r {
		r.box, r.caller.ID = b, b.id // one copy of the id will do
	}
}

// setRemote says whether other nodes can wake r.
func (r *Reader) setRemote(remote bool) {
	if r.remote == remote {
		return
	}
	o := r.registry
	o.mu.Lock()
	defer o.mu.Unlock()
	r.remote = remote
	if remote {
		o.remoteReaders[r.number] = r
	} else {
		delete(o.remoteReaders, r.number)
	}
}

// Start begins to read, in a later turn of the loop.
func (r *Reader) Start(conn *loop.Conn, listener Listener) {
	r.listener = listener
	r.conn.Store(conn)
	r.wake()
}

// wake schedules a Fetch. Any goroutine may call it.
func (r *Reader) wake() {
	if conn := r.conn.Load(); conn != nil {
		conn.Post(r.Fetch)
	}
}

// pages holds the buffers in which loops build batches, so that a burst to many streams makes no garbage.
var pages = sync.Pool{New: func() any { return new([pageSize]byte) }}

// Fetch reads the next batch. It does nothing while the connection is congested, so
// the session's Drained must call it again.
func (r *Reader) Fetch() {
	conn := r.conn.Load()
	r.again = r.fetching
	if r.fetching || r.ended || conn.Congested() {
		return
	}
	// A stream takes the values of latest topics only when they can leave at once.
	o, noValues := r.registry, r.answered && !r.refilling
	r.refilling = false
	if r.box != nil && o.ownershipChecked() {
		page := pages.Get().(*[pageSize]byte)
		defer pages.Put(page)
		batch, err := r.box.read(&request{
			After: r.after, Size: pageSize, NoValues: noValues, Reader: r.key(), local: r, onLoop: true, buffer: page[:0],
		})
		if !errors.Is(err, errRetry) {
			r.fetched(batch, err)
			return
		}
	}
	if r.clientLeft() {
		r.End()
		return
	}
	r.fetching = true
	r.setRemote(true)
	read := o.readRequest(r.caller, r.after, pageSize)
	read.Reader, read.local, read.NoValues = r.key(), r, noValues
	o.spawn(func() {
		batch, err := o.do(o.ctx, read)
		if err == nil && !batch.Empty() {
			batch.receipt = read.receipt
		}
		conn.Loop().Post(loop.Func(func(*loop.Loop) { r.arrived(batch, err) }), len(batch.Messages))
	})
}

// clientLeft reports whether the client has gone, so that a batch would be lost. It asks
// the kernel only before the first batch. After that the client has an id to resume from.
func (r *Reader) clientLeft() bool {
	conn := r.conn.Load()
	return !conn.Open() || !r.answered && conn.PeerClosed()
}

// arrived takes a batch that was offered. It runs even if the connection has closed.
func (r *Reader) arrived(batch Batch, err error) {
	r.fetching = false
	if r.ended || r.clientLeft() {
		batch.receipt.settle(0)
		r.End()
		return
	}
	r.locate()
	if r.box != nil {
		r.setRemote(false)
	}
	batch.Confirm()
	r.fetched(batch, err)
}

func (r *Reader) fetched(batch Batch, err error) {
	if err == nil {
		r.after = batch.ID
	}
	if !batch.Empty() {
		batch.warnOfRepeats(r.mayRepeat)
		r.mayRepeat = false
	}
	if !r.ended && (err != nil || !batch.Empty()) {
		r.ended, r.answered = err != nil, true
		r.listener.Batch(batch, err)
	}
	if batch.ValuesWait && r.answered && !r.ended && !r.refilling {
		r.conn.Load().StandBy(r, batch.ValuesDelay)
	}
	switch {
	case r.ending:
		r.End()
	case batch.More || r.again || batch.ValuesWait && !r.answered:
		r.wake()
	}
}

// End ends the request as soon as no batch is on its way, so that none is lost.
func (r *Reader) End() {
	r.ending = true
	if r.fetching || r.ended {
		return
	}
	r.ended = true
	if r.conn.Load().Open() {
		r.listener.Batch(Batch{}, ErrEnded)
	}
}

// Close gives up the reader's place. It may be called from the Listener, and twice.
func (r *Reader) Close() {
	r.ended = true
	r.closed.Store(true)
	r.setRemote(false)
	if b := r.box; b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.reader == r.key() {
			b.local, b.waiting, b.touched = nil, false, r.registry.now()
		}
	}
}
