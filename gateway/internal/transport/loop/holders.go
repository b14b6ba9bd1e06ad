package loop

import (
	"container/heap"
	"net/http"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// smallInput is what a connection may hold whatever the others do.
const smallInput = 4096

// holders is the connections of all loops that hold more than smallInput. When
// all input together is over its limit, the largest are refused.
type holders struct {
	mu      sync.Mutex
	largest holderHeap
	refused int64 // bytes of the holders that are about to be closed
}

type holder struct {
	conn    *Conn
	account *limit.Account // that has its bytes
	bytes   int
	index   int // in the heap, or -1 once refused
}

// setHolding records how many bytes closing c would free.
func (c *Conn) setHolding(bytes int) {
	if bytes <= smallInput && c.in.holder == nil {
		return
	}
	hs := &c.loop.server.holders
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if c.in.holder == nil {
		c.in.holder = &holder{conn: c}
		heap.Push(&hs.largest, c.in.holder)
	}
	h := c.in.holder
	if bytes <= smallInput {
		c.in.holder, bytes = nil, 0
	}
	h.account.Add(limit.Input, -h.bytes)
	h.account = c.Account()
	h.account.Add(limit.Input, bytes)
	grew := bytes - h.bytes
	h.bytes = bytes
	switch {
	case h.index < 0:
		hs.refused += int64(grew)
	case bytes == 0:
		heap.Remove(&hs.largest, h.index)
	default:
		heap.Fix(&hs.largest, h.index)
	}
}

// makeRoom brings all input, with more bytes added, within its limit by refusing
// connections that hold more than own. It reports false if that is not enough,
// in which case c is the one to refuse, as it is when its user has no room.
func (c *Conn) makeRoom(own, more int) bool {
	s, account := c.loop.server, c.Account()
	most := s.Limits.TotalPendingBytes.Max
	if account.Held(limit.Input)+more > own && account.Over(limit.Input, more, most) != nil { // one input alone may be larger
		return false
	}
	excess := s.inputBytes.Load() + int64(more) - int64(most)
	if excess <= 0 {
		return true
	}
	hs := &s.holders
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if h := c.input().holder; h != nil && h.index < 0 {
		return false
	}
	for excess > hs.refused {
		if len(hs.largest) == 0 || hs.largest[0].bytes <= own {
			return false
		}
		h := heap.Pop(&hs.largest).(*holder)
		hs.refused += int64(h.bytes)
		h.conn.Post(func() {
			if h.bytes > 0 { // only this loop writes it
				h.conn.refuseInput()
			}
		})
	}
	return true
}

// inputLimit returns why there is no room for more of c's input, and the HTTP status for that.
func (c *Conn) inputLimit(more int) (over *limit.Limit, status int) {
	all := c.loop.server.Limits.TotalPendingBytes
	if share := c.Account().Over(limit.Input, more, all.Max); share != nil {
		return share, http.StatusTooManyRequests
	}
	return all, http.StatusServiceUnavailable
}

func (c *Conn) refuseInput() {
	over, status := c.inputLimit(0)
	reason := OverLimit(over)
	if c.in.kept > 0 && c.phase != phaseSocket { // in a TLS handshake or a response, where a reason has no place
		c.Abort(reason.Label)
	} else {
		c.fail(status, reason)
	}
}

// holderHeap is a heap.Interface with the largest holder first.
type holderHeap []*holder

func (h holderHeap) Len() int           { return len(h) }
func (h holderHeap) Less(i, j int) bool { return h[i].bytes > h[j].bytes }

func (h holderHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *holderHeap) Push(x any) {
	added := x.(*holder)
	added.index = len(*h)
	*h = append(*h, added)
}

func (h *holderHeap) Pop() any {
	last := len(*h) - 1
	removed := (*h)[last]
	(*h)[last], removed.index = nil, -1
	*h = (*h)[:last]
	return removed
}
