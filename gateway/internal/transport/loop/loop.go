// Package loop owns every socket, on event loops: admission, the PROXY
// header, TLS, HTTP and WebSocket framing, timers, task queues and the
// flush. It knows no protocol; protocols plug in as a Session.
//
// A Loop and its Conns belong to whoever holds the loop's lock, which is nearly always
// its goroutine. Others reach them through Post, After and Handover.Visit, and through
// nothing else unless a method says so.
package loop

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
)

// Loop is one event loop.
type Loop struct {
	// Members and Inner are scratch space for the JSON message being handled.
	Members, Inner jsonscan.Members

	server    *Server
	index     int
	poller    *poller.Poller // set by Start
	listeners []*Listener    // those that this loop accepts from

	// mu guards what follows stats. The loop holds it for each event, and a visitor while the loop sleeps.
	mu    sync.Mutex
	tasks taskQueue // shared with other goroutines
	stats stats     // read by other goroutines

	now     time.Duration // since the server started; refreshed on every entry
	conns   []*Conn
	swept   int    // index in conns at which the next tick continues
	tabs    []*tab // by slot, like conns; it may be shorter, and is empty without users
	serials uint64 // identities so far

	// The identities after the first, by subject, of connections whose messages carry several users' tokens.
	further map[*tab]map[string]*identity

	// The peers of connections whose address SetClientAddr has replaced.
	proxyAddrs map[*Conn][16]byte

	// Output waiting for the flush.
	cork      cork
	arena     []byte
	pages     []page
	spansLeft int // in the last page
	runs      []run
	runCache  runCache
	dirty     []*Conn
	delays    delays
	kept      struct{ bytes, runs int } // what the last flush left in arena and runs
	gather    []byte                    // runs made contiguous, and TLS records
	gathered  map[run]output            // lists of runs that are in one piece already
	packer    packer

	// The sends of one system call. batch[i] is for batchConns[i].
	batch      []batchsend.Send
	batchConns []*Conn
	sender     batchsend.Sender // nil: plain writes

	handover Handover

	backlogged map[*Conn]struct{} // those whose socket is full

	standbys    map[*Conn]standby
	refills     uint64
	portionFull bool // see QueueReplaceable

	// Scratch space.
	readBuffer []byte
	records    []byte // lent to crypto/tls
	scratch    []byte
	inflated   []byte
	plain      []byte
	head       request.Head
}

type stats struct {
	received, sent, dropped atomic.Int64 // messages
	conns                   atomic.Int64
	sends, wakeUps          atomic.Int64
	bytesIn, bytesOut       atomic.Int64
}

// Index numbers the loop, from 0. Any goroutine may call it.
func (l *Loop) Index() int { return l.index }

// Scratch returns an empty buffer to build one message in. It is good until
// the next call.
func (l *Loop) Scratch() []byte { return l.scratch[:0] }

func (l *Loop) readClock() { l.now = time.Since(l.server.started) }

func (l *Loop) add(c *Conn) {
	c.slot = int32(len(l.conns))
	l.conns = append(l.conns, c)
	l.server.conns.set(int(c.fd), c)
	l.stats.conns.Add(1)
}

func (l *Loop) remove(c *Conn) {
	last := len(l.conns) - 1
	if last < len(l.tabs) {
		l.tabs[c.slot], l.tabs[last] = l.tabs[last], nil
		l.tabs = l.tabs[:last]
	}
	l.conns[c.slot], l.conns[last].slot = l.conns[last], c.slot
	l.conns[last] = nil
	l.conns = l.conns[:last]
	l.server.conns.set(int(c.fd), nil)
	l.stats.conns.Add(-1)
}

// trim empties a reusable buffer, or drops it if a rare large message has made
// it very big.
func trim(buf []byte) []byte {
	if cap(buf) > 4*flushAtBytes {
		return nil
	}
	return buf[:0]
}
