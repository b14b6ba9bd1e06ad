package signal

import (
	"bytes"
	"hash/maphash"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// A browser opens at most six HTTP/1 connections to a host, for all of its tabs together.
// Six held streams would leave none for a POST, and every tab would hang. So a browser gets
// only a few streams. Its other tabs are answered after briefHold, and ask again.
const (
	streamsPerBrowser = 3
	briefHold         = 50 * time.Millisecond
	briefRetry        = 750 * time.Millisecond

	// Each node counts only its own streams, and allows at least one. With more than manyNodes nodes
	// those could be all six connections, so streams there end after sharedHold.
	manyNodes  = 4
	sharedHold = 5 * time.Second
)

// browser is a hash of what the requests of one browser have in common, or 0 for another
// kind of client. Two browsers that look alike only share their streams.
type browser uint64

// browserStreams counts each browser's streams on this node. It has an entry only for a
// browser with an open stream.
type browserStreams struct {
	mu   sync.Mutex
	open map[browser]int
}

var browserSeed = maphash.MakeSeed()

func browserOf(x *web.Exchange) browser {
	agent := x.Request.Header.UserAgent()
	if !bytes.HasPrefix(agent, []byte("Mozilla/")) {
		return 0
	}
	// X-Forwarded-For is believed from any proxy here, because the address grants no access.
	address, _, _ := bytes.Cut(x.Request.Header.Peek("X-Forwarded-For"), []byte{','})
	if len(address) == 0 {
		address = x.Addr().AsSlice()
	}
	return browser(maphash.Comparable(browserSeed, [2]string{string(address), string(agent)}) | 1)
}

// take counts a stream, unless the browser already has this node's share of streamsPerBrowser.
func (b *browserStreams) take(who browser, nodes int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[who] >= max(1, streamsPerBrowser/nodes) {
		return false
	}
	b.open[who]++
	return true
}

func (b *browserStreams) release(who browser) {
	if who == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open[who]--
	if b.open[who] == 0 {
		delete(b.open, who)
	}
}
