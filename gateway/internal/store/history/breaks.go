package history

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// maxBreaks is how many scopes' last breaks are remembered. The oldest then stands for all topics.
const maxBreaks = 32

// Break says that publications to some topics may have gone unstored, just before Serial.
type Break struct {
	Scope
	Serial uint64
	Time   int64
}

// Scope is the topics that match Pattern and are not spared.
type Scope struct {
	Pattern string         `json:"-"`
	Spared  glob.Selection `json:"spared,omitempty"`
	// Delivered says that live subscribers have had the unstored publications, so only positions are concerned.
	Delivered bool `json:"delivered,omitzero"`
}

// Has reports whether a topic is in the scope.
func (s *Scope) Has(topic string) bool { return glob.Match(s.Pattern, topic) && !s.Spared.Has(topic) }

// Overlaps reports whether a topic that matches pattern may be in the scope.
func (s *Scope) Overlaps(pattern string) bool {
	return glob.Overlap(s.Pattern, pattern) && !s.Spared.Covers(pattern)
}

// replaces reports whether a break with this scope says all that an earlier one does.
func (s *Scope) replaces(earlier *Scope) bool {
	whole := len(s.Spared) == 0 && (s.Pattern == earlier.Pattern || s.Pattern == "*")
	return whole && (earlier.Delivered || !s.Delivered) || s.text() == earlier.text()
}

// scopeSeparator is not UTF-8, and so is in no pattern.
const scopeSeparator = "\xff"

// text returns the pattern, and then any other field as JSON. It spares nothing if that would not fit in a record.
func (s Scope) text() string {
	if len(s.Spared) == 0 && !s.Delivered {
		return s.Pattern
	}
	rest, _ := json.Marshal(s) // it has no value that cannot be encoded
	if len(rest) > maxDirectory-len(s.Pattern)-headerSize-2*changeSize && len(s.Spared) > 0 {
		s.Spared = nil
		return s.text()
	}
	return s.Pattern + scopeSeparator + string(rest)
}

func parseScope(text string) (s Scope) {
	pattern, rest, _ := strings.Cut(text, scopeSeparator)
	_ = json.Unmarshal([]byte(rest), &s) // without it nothing is spared
	s.Pattern = pattern
	return s
}

func (s *state) addBreak(scope Scope) {
	s.serial++
	s.breaks = slices.DeleteFunc(slices.Clone(s.breaks), func(b Break) bool { return scope.replaces(&b.Scope) })
	if len(s.breaks) == maxBreaks {
		s.breaks = s.breaks[1:]
		s.breaks[0].Scope = Scope{Pattern: "*"}
	}
	s.breaks = append(s.breaks, Break{Scope: scope, Serial: s.serial, Time: s.time})
}

// lastBreak returns the newest break that concerns a topic, if any.
func (s *state) lastBreak(name string) Break {
	for _, b := range slices.Backward(s.breaks) {
		if b.Has(name) {
			return b
		}
	}
	return Break{}
}
