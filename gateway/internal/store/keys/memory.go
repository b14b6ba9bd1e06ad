package keys

import (
	"container/list"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// memory is the table of a gateway without a store.
type memory struct {
	lifetime time.Duration
	most     int

	mu       sync.Mutex
	byID     map[id]*list.Element
	byAge    list.List // of entry, the oldest first
	revision uint64
}

type entry struct {
	record
	id      id
	written time.Time
}

func newMemory(lifetime time.Duration, most int) *memory {
	return &memory{lifetime: lifetime, most: most, byID: map[id]*list.Element{}}
}

func (*memory) open(context.Context) error { return nil }

// find returns an id's record. Its age stays 0, since no claim outlives its owner here.
func (m *memory) find(i id) (r record, found bool) {
	if e := m.byID[i]; e != nil {
		return e.Value.(entry).record, true
	}
	return record{}, false
}

func (m *memory) get(_ context.Context, ids []id) (map[id]record, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	records := map[id]record{}
	for _, i := range ids {
		if r, found := m.find(i); found {
			records[i] = r
		}
	}
	return records, nil
}

func (m *memory) swap(_ context.Context, ids []id, records []record) (uint64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forgetOld()
	if !slices.EqualFunc(ids, records, m.replaces) {
		return 0, store.ErrConflict
	}
	first, now := m.revision+1, time.Now()
	for n, r := range records {
		if old := m.byID[ids[n]]; old != nil {
			m.byAge.Remove(old)
		}
		m.revision++
		r.revision = m.revision
		m.byID[ids[n]] = m.byAge.PushBack(entry{r, ids[n], now})
	}
	return first, nil
}

func (m *memory) replaces(i id, r record) bool {
	old, _ := m.find(i)
	return old.revision == r.revision
}

func (m *memory) forgetOld() {
	for e := m.byAge.Front(); e != nil; e = m.byAge.Front() {
		oldest := e.Value.(entry)
		if len(m.byID) <= m.most && time.Since(oldest.written) < m.lifetime {
			return
		}
		m.byAge.Remove(e)
		delete(m.byID, oldest.id)
	}
}
