package console

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxSamples    = 2048
	maxTopicBytes = 1024 // longer names are not sampled
	// minSamples is how often a thinned sample must hold a topic for it to be
	// listed. Otherwise quiet topics that were sampled by chance would look busy.
	minSamples = 16
	maxListed  = 10
	// rateWindow is the time that topics' rates are averaged over.
	rateWindow = 10 * time.Second
)

// sampler keeps a uniform sample of publications' topics in bounded memory.
// It begins with every one, and thins what it has by half whenever it is full.
type sampler struct {
	// One publication in 2^halvings is kept. It changes under mu.
	halvings atomic.Uint32

	mu     sync.Mutex
	topics []string
}

// observe runs on event loops, so it would rather miss a sample than wait.
func (s *sampler) observe(topic []byte) {
	if rand.Uint64()&(1<<s.halvings.Load()-1) != 0 || len(topic) > maxTopicBytes || !s.mu.TryLock() {
		return
	}
	defer s.mu.Unlock()
	s.topics = append(s.topics, string(topic))
	if len(s.topics) >= maxSamples {
		s.topics = slices.DeleteFunc(s.topics, func(string) bool { return rand.N(2) == 0 })
		s.halvings.Add(1)
	}
}

// sample is the topics drawn since a time. Each stands for weight publications.
type sample struct {
	since  time.Time
	weight int
	topics []string
}

// take returns what has been drawn, and starts afresh.
func (s *sampler) take(since time.Time) sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := sample{since: since, weight: 1 << s.halvings.Swap(0), topics: s.topics}
	s.topics = nil
	return taken
}

type ranking struct {
	Topics []topicRate `json:"topics"`
	// Estimated says that there was too much traffic to count it all.
	Estimated bool `json:"estimated"`
}

type topicRate struct {
	Name      string  `json:"name"`
	PerSecond float64 `json:"perSecond"`
}

// rank returns the busiest topics of consecutive samples, the last ending now.
func rank(samples []sample, now time.Time) ranking {
	counts, heaviest := map[string]int{}, 1
	for _, s := range samples {
		heaviest = max(heaviest, s.weight)
		for _, topic := range s.topics {
			counts[topic] += s.weight
		}
	}
	r := ranking{Topics: []topicRate{}, Estimated: heaviest > 1}
	for topic, n := range counts {
		if !r.Estimated || n >= minSamples*heaviest {
			r.Topics = append(r.Topics, topicRate{topic, float64(n) / now.Sub(samples[0].since).Seconds()})
		}
	}
	slices.SortFunc(r.Topics, func(a, b topicRate) int {
		return cmp.Or(cmp.Compare(b.PerSecond, a.PerSecond), cmp.Compare(a.Name, b.Name))
	})
	r.Topics = r.Topics[:min(len(r.Topics), maxListed)]
	return r
}
