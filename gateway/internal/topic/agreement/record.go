package agreement

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// record is the note that the nodes share.
type record struct {
	Policies map[policyID]rules.Policy `json:"policies"`
	// Members is the nodes that a change waits for, by id.
	Members map[uint64]member `json:"members"`
	// Current is the policies in force, and Next those that a change leads to. Both are sorted.
	Current []policyID `json:"current"`
	Next    []policyID `json:"next"`
	Phase   phase      `json:"phase"`
	// Round counts the phases.
	Round uint64 `json:"round"`
	// Lapsed covers the topics that were stored once and are not now.
	Lapsed []string `json:"lapsed"`
}

type member struct {
	Asks policyID `json:"asks"`
	// Done is the last round of a change in which the node has done its part.
	Done uint64 `json:"done"`
}

type phase uint8

const (
	steady phase = iota
	holding
	switching

	roundsPerChange = 3
)

// policyID is a hash of a policy.
type policyID string

func idOf(p rules.Policy) policyID {
	text, _ := json.Marshal(p) // it has no value that cannot be encoded
	sum := sha256.Sum256(text)
	return policyID(hex.EncodeToString(sum[:12]))
}

// decode takes a note that is missing or unreadable for an empty one, which the nodes fill again.
func decode(note []byte) *record {
	r := new(record)
	if json.Unmarshal(note, r) != nil || r.Policies == nil || r.Members == nil {
		return &record{Policies: map[policyID]rules.Policy{}, Members: map[uint64]member{}}
	}
	return r
}

func (r *record) encode() []byte {
	maps.DeleteFunc(r.Policies, func(id policyID, _ rules.Policy) bool {
		return !slices.Contains(r.Current, id) && !slices.Contains(r.Next, id)
	})
	note, _ := json.Marshal(r) // as in idOf
	return note
}

// set returns the rules of a node that asks for own, among the given policies.
func (r *record) set(own rules.Policy, ids []policyID) *rules.Set {
	var others []rules.Policy
	ownID := idOf(own)
	for _, id := range ids {
		if id != ownID {
			others = append(others, r.Policies[id])
		}
	}
	return rules.New(own, others...)
}

// selection returns the topics that the given policies store.
func (r *record) selection(ids []policyID) (stored glob.Selection) {
	for _, id := range ids {
		stored = append(stored, r.Policies[id].Stored()...)
	}
	return stored
}

func (r *record) enter(p phase) {
	r.Phase = p
	r.Round++
	if p == steady {
		r.Next = nil
	}
}

// awaited returns the members that have yet to do their part in this round.
func (r *record) awaited() (ids []uint64) {
	for id, m := range r.Members {
		if m.Done != r.Round {
			ids = append(ids, id)
		}
	}
	return ids
}

// breaker returns the member that is to mark the lapses, or 0 if that is not due.
func (r *record) breaker() uint64 {
	if r.Phase != holding || len(r.Members) == 0 || len(r.awaited()) > 0 {
		return 0
	}
	return slices.Min(slices.Collect(maps.Keys(r.Members)))
}
