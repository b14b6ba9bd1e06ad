// Package rules says what applies to each topic: its history, its presence and how it is delivered.
// Everything in it is safe for concurrent use.
package rules

import "time"

// Rule is what applies to one topic. It never changes.
type Rule struct {
	History bool
	Size    int // 1 for Latest without History
	TTL     time.Duration
	Pool    Pool

	Presence   bool
	Latest     bool
	Wildcards  bool
	BatchDelay time.Duration
}

// Stored reports whether publications go through the history, which also keeps the value of a Latest topic.
func (r *Rule) Stored() bool { return r.History || r.Latest }

// Pool bounds the history of several topics together.
type Pool struct {
	// Name is the match of the rule that sets max-history-bytes. The flag's pool has none.
	Name     string
	MaxBytes int
}

// raise makes r keep whatever another node's rule keeps. How a node delivers stays its own choice.
func (r *Rule) raise(other Rule) {
	r.Presence = r.Presence || other.Presence
	if !other.Stored() {
		return
	}
	if !r.Stored() {
		r.Size, r.TTL, r.Pool = other.Size, other.TTL, other.Pool
	}
	r.History = r.History || other.History || !r.Latest // the other's latest value is a history of one here
	r.Size, r.TTL = max(r.Size, other.Size), max(r.TTL, other.TTL)
	if a, b := r.Pool, other.Pool; b.MaxBytes > a.MaxBytes || b.MaxBytes == a.MaxBytes && b.Name > a.Name {
		r.Pool = b // by name if they are equal, so that all nodes choose the same
	}
}
