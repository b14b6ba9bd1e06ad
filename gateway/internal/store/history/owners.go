package history

// Owner stands for the user who published an entry. 0 is nobody.
type Owner uint64

// owners counts the bytes that each owner has in a state: those of its entries, and of the topics whose oldest entry is
// its own. It follows the state and never changes it.
type owners struct {
	of    func(data []byte) Owner // nil: nothing is counted
	bytes map[Owner]int
}

func (o *owners) add(e Entry, bytes int) {
	if o.of == nil {
		return
	}
	owner := o.of(e.Data)
	if owner == 0 {
		return
	}
	o.bytes[owner] += bytes
	if o.bytes[owner] == 0 {
		delete(o.bytes, owner)
	}
}

// countOwners starts the count in a state that has been loaded.
func (s *state) countOwners(of func(data []byte) Owner) {
	s.owners = owners{of: of, bytes: map[Owner]int{}}
	for _, t := range s.filled {
		s.owners.add(t.entries[0], t.cost())
		for _, e := range t.entries {
			s.owners.add(e, e.cost())
		}
	}
}

// Cost returns the most that c adds to what its owner holds.
func (c *Change) Cost() int { return len(c.Data) + entryOverhead + len(c.Topic) + topicOverhead }

// HeldBy returns the bytes that an owner would still have in the history if the named topic made room for one more entry.
func (l *Log) HeldBy(owner Owner, name []byte) int {
	l.mu.RLock()
	defer l.mu.RUnlock()
	s := l.state
	held := s.owners.bytes[owner]
	if t := s.topics[string(name)]; t != nil && len(t.entries) >= l.opts.Size && s.owners.of(t.entries[0].Data) == owner {
		held -= t.entries[0].cost() + t.cost()
	}
	return held
}
