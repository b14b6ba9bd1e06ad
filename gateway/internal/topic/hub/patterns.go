package hub

import (
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/shard"
)

// clientPatterns keeps the patterns that clients choose apart from all other names. Only a publication on a topic with
// wildcards is matched against them. Other nodes and engines never hear of them: they are asked for the globs of the
// rules that those patterns overlap. So no client adds to the cost of any other topic.
type clientPatterns struct {
	hub   *Hub
	table *shard.Table[*Client]

	mu    sync.Mutex
	globs map[string][]string // by pattern; each is held in the hub's table
}

func newClientPatterns(h *Hub) *clientPatterns {
	p := &clientPatterns{hub: h, globs: map[string][]string{}}
	p.table = shard.NewFilteredTable[*Client](func(name shard.Name, present bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if present {
			p.hold(name.Text)
		} else {
			p.release(p.globs[name.Text])
			delete(p.globs, name.Text)
		}
	})
	return p
}

// hold asks for what pattern needs under the present rules. mu is held.
func (p *clientPatterns) hold(pattern string) {
	before := p.globs[pattern]
	p.globs[pattern] = p.hub.Rules().WildcardGlobs(pattern)
	for _, text := range p.globs[pattern] {
		p.hub.table.Hold(text)
	}
	p.release(before)
}

func (p *clientPatterns) release(globs []string) {
	for _, text := range globs {
		p.hub.table.Release(text)
	}
}

// appendAudiences appends the subscribers whose patterns match the topic of pub, if that has wildcards.
func (p *clientPatterns) appendAudiences(dst []audience, pub *Publication) []audience {
	if !pub.rule.Wildcards {
		return dst
	}
	return p.table.PatternAudience(dst, pub.Topic)
}

// audiences returns the subscribers of the patterns whose globs are wanted.
func (p *clientPatterns) audiences(wanted func(globs []string) bool) (all []audience) {
	var names []shard.Name
	p.mu.Lock()
	for pattern, globs := range p.globs {
		if wanted(globs) {
			names = append(names, shard.Name{Text: pattern, Pattern: true})
		}
	}
	p.mu.Unlock() // which is taken under the table's lock
	for _, name := range names {
		all = append(all, p.table.AudienceOf(name)...)
	}
	return all
}

// behind returns the subscribers for whom name is held.
func (p *clientPatterns) behind(name shard.Name) []audience {
	if !name.Pattern {
		return nil
	}
	return p.audiences(func(globs []string) bool { return slices.Contains(globs, name.Text) })
}

// followRules is called when the rules have changed. It ends the subscriptions that can get nothing any more.
func (p *clientPatterns) followRules() {
	p.mu.Lock()
	for pattern := range p.globs {
		p.hold(pattern)
	}
	p.mu.Unlock()
	for _, a := range p.audiences(func(globs []string) bool { return len(globs) == 0 }) {
		a.Each(func(sub *subscription) {
			conn := sub.Member.conn
			conn.Post(func() {
				if _, present := p.hub.wildcardOf(sub); present {
					conn.Subscriber().EndSubscription(sub.Name().Text)
				}
			})
		})
	}
}
