package auth

import (
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// AllMayRead reports whether every admitted client may subscribe to topic, whatever its token says.
func (v *Verifier) AllMayRead(topic string) bool {
	return v == nil || slices.ContainsFunc(v.options.Subscribe, func(pattern string) bool {
		return glob.Match(pattern, topic) && !strings.Contains(pattern, subjectPlaceholder)
	})
}
