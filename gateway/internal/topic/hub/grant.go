package hub

import (
	"errors"
	"fmt"
	"net/http"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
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

var errForbidden = errors.New("the token does not allow")

func (h *Hub) forbid(action string, topic []byte) error {
	h.forbidden.Inc()
	return fmt.Errorf("%w %s to %q", errForbidden, action, topic)
}

// Status returns the HTTP status for an error about a client's request.
func (h *Hub) Status(err error) int {
	if over, ok := errors.AsType[*limit.Limit](err); ok {
		return h.limits.Status(over)
	}
	if known, ok := errors.AsType[statusError](err); ok {
		return known.HTTPStatus()
	}
	switch {
	case errors.Is(err, errForbidden):
		return http.StatusForbidden
	case errors.Is(err, errUnconfirmed):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// statusError is an error that knows its own HTTP status.
type statusError interface {
	error
	HTTPStatus() int
}

// MayPublishRoom is MayPublish for a topic whose length is yet to be checked.
func (h *Hub) MayPublishRoom(grant *auth.Grant, topic []byte) error {
	if err := h.limits.RoomChars.CheckChars(topic); err != nil {
		return err
	}
	return h.MayPublish(grant, topic)
}

// Rooms checks the length of each topic, and that the grant may subscribe to it.
func (h *Hub) Rooms(grant *auth.Grant, topics []string) ([]shard.Name, error) {
	names := make([]shard.Name, len(topics))
	for i, topic := range topics {
		if err := h.limits.RoomChars.CheckChars([]byte(topic)); err != nil {
			return nil, err
		}
		if !utf8.ValidString(topic) {
			return nil, fmt.Errorf("the topic %q is not valid UTF-8", topic)
		}
		if !grant.CanSubscribe(topic) {
			return nil, h.forbid("subscribing", []byte(topic))
		}
		names[i].Text = topic
	}
	return names, nil
}
