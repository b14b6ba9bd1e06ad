package hub

import (
	"slices"
	"sync/atomic"
	"time"
)

// Run is consecutive publications, which mailboxes with the same topics share. A burst so costs a mailbox one step for
// each run, and not for each publication. It does not change once a mailbox has it.
type Run struct {
	Publications []*Publication
	// Size is the sum of their sizes.
	Size int
	// Delay is the least of their delays.
	Delay time.Duration

	holders atomic.Int32
	first   [1]*Publication // backs Publications until there is a second
}

// NewRun returns a run of publications.
func NewRun(publications ...*Publication) *Run {
	run := new(Run)
	run.Publications = run.first[:0]
	for _, p := range publications {
		run.add(p)
	}
	return run
}

func (r *Run) add(p *Publication) {
	if len(r.Publications) == 0 || p.Delay < r.Delay {
		r.Delay = p.Delay
	}
	r.Publications = append(r.Publications, p)
	r.Size += p.Size()
}

// Hold counts one more (+1) or one fewer (-1) mailbox that keeps r. It returns the memory
// that thereby got its first holder or lost its last, so what is shared counts once.
func (r *Run) Hold(step int) (size int) {
	const pointerSize = 8
	if r.holders.Add(int32(step)) != int32(max(step, 0)) {
		return 0
	}
	for _, p := range r.Publications {
		size += pointerSize
		if p.hold(step) {
			size += letterWeight + p.Size()
		}
	}
	return size
}

// groupSet is some of a fillRound's groups, as bits by their index.
type groupSet uint64

const maxRoundGroups = 64

// fillRound turns letters into one run for each mailbox, also when their topics alternate. It is reused.
type fillRound struct {
	groups    []audience
	letters   []roundLetter
	values    []letter // of latest topics; a round has these or letters
	mailboxes []*Client
	runs      map[groupSet]*Run // for the mailboxes that are in exactly those groups
}

type roundLetter struct {
	publication *Publication
	to          groupSet
}

// add reports whether there was room for l.
func (r *fillRound) add(l letter) bool {
	if latest := l.publication.Latest; latest && len(r.letters) > 0 || !latest && len(r.values) > 0 {
		return false
	}
	if l.publication.Latest {
		r.values = append(r.values, l)
		return true
	}
	i := slices.Index(r.groups, l.to)
	if i < 0 && len(r.groups) == maxRoundGroups {
		return false
	}
	if i < 0 {
		i = len(r.groups)
		r.groups = append(r.groups, l.to)
	}
	r.letters = append(r.letters, roundLetter{l.publication, 1 << i})
	return true
}

// fill gives each mailbox its run.
func (r *fillRound) fill() (visits int) {
	for i, group := range r.groups {
		group.Each(func(sub *subscription) {
			extra := sub.Member.extras()
			if extra.groups == 0 {
				r.mailboxes = append(r.mailboxes, sub.Member)
			}
			extra.groups |= 1 << i
			visits++
		})
	}
	for _, c := range r.mailboxes {
		c.receive(r.runFor(c.extras().groups))
	}
	return visits
}

// fillValues gives each mailbox the newest value of its topics. That one's audience includes those of the older ones.
func (r *fillRound) fillValues(h *Hub) (visits int) {
	filled := map[string]bool{}
	for _, l := range slices.Backward(r.values) {
		if topic := view(l.publication.Topic); !filled[topic] {
			filled[topic] = true
			l.to.Each(func(sub *subscription) { h.keepForSink(sub, l.publication) })
			visits += l.to.Size()
		}
	}
	return visits
}

func (r *fillRound) runFor(groups groupSet) *Run {
	run := r.runs[groups]
	if run != nil {
		return run
	}
	run = NewRun()
	for _, l := range r.letters {
		if l.to&groups != 0 {
			run.add(l.publication)
		}
	}
	r.runs[groups] = run
	return run
}

func (r *fillRound) reset() {
	for _, c := range r.mailboxes {
		c.extras().groups = 0
	}
	clear(r.groups)
	clear(r.letters)
	clear(r.values)
	clear(r.mailboxes)
	clear(r.runs)
	r.groups, r.letters, r.values, r.mailboxes = r.groups[:0], r.letters[:0], r.values[:0], r.mailboxes[:0]
}
