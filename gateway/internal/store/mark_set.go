package store

// Set moves the mark to seq, also backwards, for a caller that has dealt with a loss itself.
func (m *Mark) Set(seq uint64) {
	if m == nil {
		return
	}
	m.mu.Lock()
	m.seq = 0
	m.mu.Unlock()
	m.Advance(seq)
}
