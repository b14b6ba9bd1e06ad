package hub

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/shard"
)

// MayPublish returns the error for a topic outside the grant.
func (h *Hub) MayPublish(grant *auth.Grant, topic []byte) error {
	if grant.CanPublish(view(topic)) {
		return nil
	}
	return h.forbid("publishing", topic)
}

// MaySubscribe returns the error for a topic outside the grant.
func (h *Hub) MaySubscribe(grant *auth.Grant, topic []byte) error {
	if grant.CanSubscribe(view(topic)) {
		return nil
	}
	return h.forbid("subscribing", topic)
}

// ForbiddenError is for a topic outside a client's grant.
type ForbiddenError struct{ action, topic string }

func (e *ForbiddenError) Error() string {
	return fmt.Sprintf("the token does not allow %s to %q", e.action, e.topic)
}

func (h *Hub) forbid(action string, topic []byte) error {
	h.forbidden.Inc()
	return &ForbiddenError{action, string(topic)}
}

// Rooms checks the length of each topic, and that the grant may subscribe to it.
func (h *Hub) Rooms(grant *auth.Grant, topics []string) ([]shard.Name, error) {
	names := make([]shard.Name, len(topics))
	for i, topic := range topics {
		if err := h.limits.RoomChars.CheckChars([]byte(topic)); err != nil {
			return nil, err
		}
		if !grant.CanSubscribe(topic) {
			return nil, h.forbid("subscribing", []byte(topic))
		}
		names[i].Text = topic
	}
	return names, nil
}
