package icepeak

import (
	"sync/atomic"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

const (
	// feedBuffer is how many changes may wait for a loop.
	feedBuffer = 256
	// turnBytes is how much a feed encodes before its loop gets to do other things. Each step counts stepBytes more.
	turnBytes = 512 << 10
	stepBytes = 64
)

// feed pushes changes to one loop's subscribers.
type feed struct {
	server   *Server
	loop     *loop.Loop
	versions chan *version
	count    atomic.Int64 // of subscriptions

	// Only the loop uses these.
	root    watch
	current *version
	todo    []*subscription // those that current affects
	done    int             // how many of them have been told
	piece   []byte
}

// Run is one turn of the feed on its loop.
func (f *feed) Run(*loop.Loop) {
	var shared sharedUpdate
	for spent := 0; spent < turnBytes; spent += stepBytes {
		if f.done < len(f.todo) {
			f.done++
			spent += f.notify(f.todo[f.done-1], &shared)
			continue
		}
		clear(f.todo)
		f.current, f.todo, f.done, shared = nil, f.todo[:0], 0, sharedUpdate{}
		select {
		case f.current = <-f.versions:
			f.todo = f.root.appendAffected(f.todo, f.current.path)
		default:
			return
		}
	}
	f.loop.Post(f, 0)
}

// sharedUpdate is one path's value, and its frames as they are needed, for all its subscribers in one turn.
type sharedUpdate struct {
	watch  *watch
	value  tree.Value
	frames [4]loop.Span // by format
}

// The bits of an update's format.
const (
	formatBare = 1 << iota
	formatDeflated
)

// notify tells one subscription of the current version, and returns about how many bytes that took to encode.
func (f *feed) notify(sub *subscription, shared *sharedUpdate) int {
	c := sub.owner
	switch {
	case sub.watch == nil || sub.seen >= f.current.number:
		return 0
	case c.busy():
		c.postpone(sub)
		return 0
	}
	if shared.watch != sub.watch {
		*shared = sharedUpdate{watch: sub.watch, value: sub.watch.valueIn(f.current.root)}
	}
	if shared.value.Size() > pieceBytes {
		c.sendUpdate(sub, f.current)
		c.Drained()
		return 2 * pieceBytes
	}
	format := 0
	if c.bare {
		format |= formatBare
	}
	if c.compresses() {
		format |= formatDeflated
	}
	var message []byte
	if shared.frames[format].Empty() {
		message = sub.appendUpdate(f.loop.Scratch(), shared.value)
		shared.frames[format] = f.loop.Frame(ws.OpText, message, c.compresses())
	}
	sub.seen = f.current.number
	c.conn.Queue(shared.frames[format])
	return len(message)
}

// subscription is one connection's interest in one path.
type subscription struct {
	owner   *subscriber
	watch   *watch // nil once it has ended
	path    string // as the client wrote it; not for single-path sockets
	seen    uint64 // the version last sent
	expires int64  // Unix time at which its token does
	index   int32  // in watch.subscriptions
	weight  int32
	stale   bool // in owner.stale
}

// weigh returns how many subscriptions one counts as, since the memory it takes grows with its path.
func weigh(keys []string) int {
	const keyBytes, unitBytes = 256, 4096
	size := 0
	for _, key := range keys {
		size += keyBytes + len(key)
	}
	return 1 + size/unitBytes
}

// add starts a subscription, whose first value must then be read from the server's latest version.
func (f *feed) add(keys []string, sub *subscription) {
	f.root.add(keys, sub)
	sub.weight = int32(weigh(keys))
	f.count.Add(1)
	sub.owner.conn.CountSubscriptions(int(sub.weight))
	f.server.subscriptions.Add(int64(sub.weight))
}

func (f *feed) remove(sub *subscription) {
	sub.watch.remove(sub)
	f.count.Add(-1)
	sub.owner.conn.CountSubscriptions(-int(sub.weight))
	f.server.subscriptions.Add(-int64(sub.weight))
}

func (sub *subscription) appendUpdate(dst []byte, value tree.Value) []byte {
	if sub.owner.bare {
		return value.Append(dst)
	}
	return append(value.Append(icepeak.AppendUpdateStart(dst, sub.path)), icepeak.UpdateEnd...)
}
