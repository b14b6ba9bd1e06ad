package cluster

import "sync"

// mutex is a lock whose holder can put off the calls that must not be made under it.
type mutex struct {
	sync.Mutex
	due []func()
}

// later has Unlock make the calls, in order, on the holder's goroutine.
func (m *mutex) later(calls ...func()) { m.due = append(m.due, calls...) }

func (m *mutex) Unlock() {
	due := m.due
	m.due = nil
	m.Mutex.Unlock()
	for _, call := range due {
		call()
	}
}
