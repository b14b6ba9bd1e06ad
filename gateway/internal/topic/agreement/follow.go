package agreement

import (
	"context"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// inUse is the rules that the hub has.
type inUse struct {
	own    policyID
	all    []policyID
	stored glob.Selection
}

// follow does this node's part in r's round, and reports whether the record must be told of that.
func (a *Agreement) follow(ctx context.Context, r *record) (progress bool, err error) {
	self, isMember := r.Members[a.ID]
	if !isMember && !a.serving {
		return false, nil
	}
	if !isMember || a.done != r.Round || a.missed != nil {
		a.holdChanging(r)
	}
	switch {
	case !isMember && r.Phase != steady:
		return false, nil
	case !isMember:
		err = a.makeUp(ctx, r)
	case r.Phase == steady:
		return false, a.settle(ctx, r, self.Asks)
	case a.done != r.Round && r.Phase == holding:
		err = a.flush(ctx)
	case a.done != r.Round:
		err = a.use(ctx, r, self.Asks, r.Next)
	case r.breaker() == a.ID:
		err = a.markLapses(ctx, r, self.Asks)
	default:
		return false, nil
	}
	if err == nil {
		a.done = r.Round
	}
	return true, err
}

// holdChanging holds the topics that this node, the policies in force and the next ones do not all store or all leave.
func (a *Agreement) holdChanging(r *record) {
	if !a.serving {
		return // it holds everything
	}
	sets := []*rules.Set{a.Hub.Rules()}
	for _, ids := range [][]policyID{r.Current, r.Next} {
		if len(ids) > 0 {
			sets = append(sets, r.set(r.Policies[ids[0]], ids))
		}
	}
	a.changing = func(topic string) bool {
		stored := sets[0].For(topic).Stored()
		return slices.ContainsFunc(sets[1:], func(s *rules.Set) bool { return s.For(topic).Stored() != stored })
	}
	a.Hub.Hold(a.changing)
}

// flush waits until what this node has published is stored, or has reached the other nodes.
func (a *Agreement) flush(ctx context.Context) error {
	if !a.serving {
		return nil // it has published nothing, and its loops may not run yet
	}
	if err := a.Hub.Flush(ctx); err != nil {
		return err
	}
	return a.History.Flush(ctx, a.changing)
}

// receive waits until any subscribers of the changing topics have all that is stored, and are sure to get what follows.
func (a *Agreement) receive(ctx context.Context) error {
	if !a.serving || a.changing == nil {
		return nil
	}
	names := slices.DeleteFunc(a.Hub.Names(), func(name shard.Name) bool { return !name.Pattern && !a.changing(name.Text) })
	if len(names) == 0 {
		return nil
	}
	a.History.Attend(names)
	return a.Hub.SyncHistory(ctx)
}

// breakAll breaks the history of those of the patterns' topics that scope does not spare.
func (a *Agreement) breakAll(ctx context.Context, patterns []string, scope stored.Scope) error {
	if len(patterns) > maxBreaks {
		patterns = []string{"*"}
	}
	for _, pattern := range patterns {
		scope.Pattern = pattern
		if err := a.History.BreakScope(ctx, scope); err != nil {
			return err
		}
	}
	return nil
}

// markLapses breaks the history of the topics that were stored once, are not now, and are about to be again.
func (a *Agreement) markLapses(ctx context.Context, r *record, own policyID) error {
	before, after := r.selection(r.Current), r.selection(r.Next)
	if err := a.History.SetRules(ctx, r.set(r.Policies[own], r.Next)); err != nil {
		return err
	}
	if err := a.breakAll(ctx, glob.Common(r.Lapsed, after.Beyond(before)), stored.Scope{Spared: before, Delivered: true}); err != nil {
		return err
	}
	lapsed := slices.Concat(slices.DeleteFunc(slices.Clone(r.Lapsed), after.Covers), before.Beyond(after))
	slices.Sort(lapsed)
	lapsed = slices.Compact(lapsed)
	// A history that was migrated or restored comes without a record of the rules that it was written under.
	if len(lapsed) > maxLapsed || slices.Equal(r.Current, r.Next) && a.History.HasTopicBeyond(after) {
		lapsed = []string{"*"}
	}
	a.marked.round, a.marked.lapsed = r.Round, lapsed
	return nil
}

// use gives the history and the hub the rules of the given policies.
func (a *Agreement) use(ctx context.Context, r *record, own policyID, all []policyID) error {
	if a.using != nil && a.using.own == own && slices.Equal(a.using.all, all) {
		return nil
	}
	set := r.set(r.Policies[own], all)
	if err := a.History.SetRules(ctx, set); err != nil {
		return err
	}
	if err := a.receive(ctx); err != nil {
		return err
	}
	a.Hub.SetRules(set)
	if err := a.receive(ctx); err != nil {
		return err
	}
	a.using = &inUse{own, all, r.selection(all)}
	others := int64(len(all) - 1)
	if a.others.Swap(others) != others {
		a.Log.Info("the nodes' rules for topics have changed; the most that any asks for is kept", "other_rules", others)
	}
	return nil
}

// settle ends a change on this node.
func (a *Agreement) settle(ctx context.Context, r *record, own policyID) error {
	if err := a.use(ctx, r, own, r.Current); err != nil {
		return err
	}
	if a.missed != nil {
		for _, name := range a.Hub.Names() {
			if name.Pattern || a.missed(name.Text) {
				a.Hub.Interrupt(name)
			}
		}
	}
	if a.changing != nil {
		a.Hub.Hold(nil)
	}
	a.serving, a.done, a.changing, a.missed = true, r.Round, nil, nil
	return nil
}

// makeUp is for a node that was given up on, and has gone on by its old rules. Other nodes' subscribers are told of
// what it has not stored, and its own of what they may have missed.
func (a *Agreement) makeUp(ctx context.Context, r *record) error {
	if slices.Equal(a.using.all, r.Current) && r.Round <= a.done+roundsPerChange {
		return nil
	}
	a.Log.Warn("the rules for topics were changed while this node was out of reach")
	if err := a.History.SetRules(ctx, r.set(a.wish, r.Current)); err != nil {
		return err
	}
	beyond := r.selection(r.Current).Beyond(a.using.stored)
	if err := a.breakAll(ctx, beyond, stored.Scope{Spared: a.using.stored}); err != nil {
		return err
	}
	switch {
	case r.Round > a.done+roundsPerChange: // a topic may have changed and changed back
		a.missed = func(string) bool { return true }
	case len(beyond) > 0 || len(a.using.stored.Beyond(r.selection(r.Current))) > 0:
		a.missed = a.changing
	}
	return nil
}
