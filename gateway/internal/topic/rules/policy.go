package rules

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Policy is what one node asks for: its rules, then its flags as rules. It never changes.
type Policy struct {
	Rules []config.Topic `json:"rules"`
	// Defaults has the flags that hold for every topic.
	Defaults config.Topic `json:"defaults"`
}

// PolicyOf checks the rules in c, and returns them with its flags.
func PolicyOf(c *config.Config) (Policy, error) {
	p := Policy{Defaults: config.Topic{
		HistorySize: c.History.Size, HistoryTTL: c.History.TTL, MaxHistoryBytes: c.History.MaxBytes, BatchDelay: new(c.BatchDelay),
	}}
	for i, t := range c.Topics {
		if err := check(t); err != nil {
			return Policy{}, fmt.Errorf("topic rule %d: %w", i+1, err)
		}
		t.History, t.Presence, t.Latest, t.Wildcards = clone(t.History), clone(t.Presence), clone(t.Latest), clone(t.Wildcards)
		t.BatchDelay = clone(t.BatchDelay)
		p.Rules = append(p.Rules, t)
	}
	for _, match := range slices.Sorted(slices.Values(c.History.Topics)) {
		if err := glob.Check(match); err != nil {
			return Policy{}, flagtag.Blame("--history", err)
		}
		p.Rules = append(p.Rules, config.Topic{Match: match, History: new(true)})
	}
	for _, match := range slices.Sorted(slices.Values(c.Presence.Topics)) {
		if err := glob.Check(match); err != nil {
			return Policy{}, flagtag.Blame("--presence", err)
		}
		p.Rules = append(p.Rules, config.Topic{Match: match, Presence: new(true)})
	}
	return p, nil
}

func check(t config.Topic) error {
	if t.Match == "" {
		return errors.New("it needs a Match")
	}
	for _, s := range flagtag.Settings(&t) {
		if err := s.Check(s.Field); err != nil {
			return err
		}
	}
	return glob.Check(t.Match)
}

// resolve returns what p asks for a topic that the given rules match. They are indexes of p.Rules, in any order.
func (p *Policy) resolve(matching []int) Rule {
	slices.Sort(matching)
	var t config.Topic
	var pool string
	fill := func(from config.Topic) {
		if t.MaxHistoryBytes == 0 {
			t.MaxHistoryBytes, pool = from.MaxHistoryBytes, from.Match
		}
		t.History = cmp.Or(t.History, from.History)
		t.HistorySize = cmp.Or(t.HistorySize, from.HistorySize)
		t.HistoryTTL = cmp.Or(t.HistoryTTL, from.HistoryTTL)
		t.Presence = cmp.Or(t.Presence, from.Presence)
		t.Latest = cmp.Or(t.Latest, from.Latest)
		t.Wildcards = cmp.Or(t.Wildcards, from.Wildcards)
		t.BatchDelay = cmp.Or(t.BatchDelay, from.BatchDelay)
	}
	for _, i := range matching {
		fill(p.Rules[i])
	}
	fill(p.Defaults)
	r := Rule{
		History: value(t.History), Size: t.HistorySize, TTL: t.HistoryTTL, Pool: Pool{pool, t.MaxHistoryBytes},
		Presence: value(t.Presence), Latest: value(t.Latest), Wildcards: value(t.Wildcards), BatchDelay: value(t.BatchDelay),
	}
	if r.Latest && !r.History {
		r.Size = 1
	}
	return r
}

// Stored returns the topics that p stores.
func (p Policy) Stored() glob.Selection {
	var history, latest []glob.Clause
	for _, t := range p.Rules {
		if t.History != nil {
			history = append(history, glob.Clause{Pattern: t.Match, Takes: *t.History})
		}
		if t.Latest != nil {
			latest = append(latest, glob.Clause{Pattern: t.Match, Takes: *t.Latest})
		}
	}
	return glob.Selection{history, latest}
}

// pools returns the flag's pool, and then the rules'. Of two rules with one match, only the first has a pool.
func (p *Policy) pools() []Pool {
	pools := []Pool{{"", p.Defaults.MaxHistoryBytes}}
	seen := map[string]bool{}
	for _, t := range p.Rules {
		if t.MaxHistoryBytes != 0 && !seen[t.Match] {
			seen[t.Match] = true
			pools = append(pools, Pool{t.Match, t.MaxHistoryBytes})
		}
	}
	return pools
}

func value[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}

func clone[T any](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}
