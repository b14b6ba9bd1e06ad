package agreement

import (
	"maps"
	"slices"
	"time"
)

// amend writes into r what this node has done and what it asks for. It may be repeated.
func (a *Agreement) amend(r *record) {
	if r.Phase != steady {
		a.advance(r)
	}
	if r.Phase == steady {
		a.ask(r)
	}
}

// advance ends a phase once every member has done its part, or has been given up on.
func (a *Agreement) advance(r *record) {
	if m, is := r.Members[a.ID]; is && a.done == r.Round {
		r.Members[a.ID] = member{m.Asks, a.done}
	}
	overdue := a.seen.round == r.Round && time.Since(a.seen.at) > patience
	for _, id := range append(r.awaited(), r.breaker()) {
		if id != a.ID && (overdue || a.Gone(id)) {
			delete(r.Members, id)
		}
	}
	switch {
	case len(r.awaited()) > 0:
	case r.Phase == switching:
		r.Current = r.Next
		r.enter(steady)
	case len(r.Members) == 0: // no node has switched, so the change is dropped
		r.enter(steady)
	case a.marked.round == r.Round:
		r.Lapsed = a.marked.lapsed
		r.enter(switching)
	}
}

// ask makes this node a member, and begins a change if other policies are wanted than those in force.
func (a *Agreement) ask(r *record) {
	self, isMember := r.Members[a.ID]
	if !isMember && a.serving && a.done != r.Round {
		return // it has missed a change, and makes up for that first
	}
	if !isMember && !a.serving {
		maps.DeleteFunc(r.Members, func(id uint64, _ member) bool { return a.Gone(id) })
	}
	r.Members[a.ID], r.Policies[a.wishID] = member{a.wishID, self.Done}, a.wish

	wanted := a.wanted(r, self.Asks)
	switch {
	case len(r.Current) == 0 && a.HadHistory: // a change to the same policies lets markLapses look at its topics
		r.Current, r.Next = wanted, wanted
		r.enter(holding)
	case len(r.Current) == 0: // the first node of a store
		r.Current = wanted
	case !slices.Equal(wanted, r.Current):
		maps.DeleteFunc(r.Members, func(_ uint64, m member) bool { return !slices.Contains(wanted, m.Asks) })
		r.Next = wanted
		r.enter(holding)
	}
}

// wanted returns the policies that the members ask for, and those of nodes that have only just gone and may be
// restarting. former is what this node asked for until now.
func (a *Agreement) wanted(r *record, former policyID) (ids []policyID) {
	for id, m := range r.Members {
		if id == a.ID || !a.Gone(id) && slices.Contains(r.Current, m.Asks) {
			ids = append(ids, m.Asks)
		}
	}
	unasked := map[policyID]time.Time{}
	for _, id := range r.Current {
		if id == former || slices.Contains(ids, id) {
			continue
		}
		since, known := a.unasked[id]
		if !known {
			since = time.Now()
		}
		unasked[id] = since
		if a.Store.Shared() && time.Since(since) < grace {
			ids = append(ids, id)
		}
	}
	a.unasked = unasked
	slices.Sort(ids)
	return slices.Compact(ids)
}
