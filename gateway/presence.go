package gateway

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// PresenceConfig configures the topics whose members are known by name.
type PresenceConfig struct {
	// Topics is globs. In a topic that matches one, members are listed and
	// announced with their token's "sub" and "info" claims. All nodes of a
	// cluster need the same globs.
	Topics []string
}

func (c PresenceConfig) globs() (glob.List, error) {
	list, err := glob.NewList(c.Topics)
	if err != nil {
		return list, fmt.Errorf("--presence: %w", err)
	}
	return list, nil
}
