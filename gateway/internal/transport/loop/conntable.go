package loop

import "sync/atomic"

const (
	connsPerPage = 1 << 10
	// maxDescriptors is the most descriptors that a gateway uses, whatever its limit.
	maxDescriptors = 1 << 24
)

// connTable finds a connection by its descriptor. Descriptors are small numbers
// that the process reuses, so one table for all loops costs a pointer each.
type connTable [maxDescriptors / connsPerPage]atomic.Pointer[connPage]

type connPage [connsPerPage]atomic.Pointer[Conn]

func (t *connTable) get(fd int) *Conn {
	if page := t[fd/connsPerPage%len(t)].Load(); page != nil {
		return page[fd%connsPerPage].Load()
	}
	return nil
}

func (t *connTable) set(fd int, c *Conn) {
	slot := &t[fd/connsPerPage%len(t)]
	if slot.Load() == nil {
		slot.CompareAndSwap(nil, new(connPage))
	}
	slot.Load()[fd%connsPerPage].Store(c)
}
