package hub

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Names returns topics as names that are not patterns.
func Names(topics ...string) []shard.Name {
	names := make([]shard.Name, len(topics))
	for i, topic := range topics {
		names[i].Text = topic
	}
	return names
}

var (
	errForbidden = errors.New("the token does not allow")
	errPatterns  = errors.New("patterns need a token with the admin claim")
)

// MaySubscribe is the first step of Subscribe, for a caller that must know before it has a Client, or that only renews
// a token. own is as SubscribeOptions.Grant.
func (h *Hub) MaySubscribe(c *Client, own *auth.Grant, names []shard.Name) error {
	grant := cmp.Or(own, c.Grant())
	for _, name := range names {
		if name.Pattern && grant != nil && !grant.Admin() {
			return errPatterns
		}
		if err := h.checkName(c, bytesOf(name.Text)); err != nil {
			return err
		}
		forThisTopic := own.Channel() != "" && own.Channel() == name.Text
		if !forThisTopic && !grant.CanSubscribe(name.Text) {
			return h.forbid("subscribing", name.Text)
		}
	}
	return nil
}

// MayRead allows a topic's history and members to whoever subscribes to it, or may.
func (h *Hub) MayRead(c *Client, topic string) error {
	if c != nil && c.Subscribed(topic) { // perhaps by a token of its own
		return nil
	}
	return h.MaySubscribe(c, nil, Names(topic))
}

// MayPublish is the first step of Publish, for a caller that must know before it has a Client, or that publishes
// through an engine. own is as PublishOptions.Grant.
func (h *Hub) MayPublish(c *Client, own *auth.Grant, topic []byte) error {
	if err := h.checkName(c, topic); err != nil {
		return err
	}
	if !cmp.Or(own, c.Grant()).CanPublish(view(topic)) {
		return h.forbid("publishing", view(topic))
	}
	return nil
}

func (h *Hub) checkName(c *Client, name []byte) error {
	chars := h.limits.RoomChars
	if c != nil {
		chars = h.protocols[c.kind.index].TopicChars
	}
	if err := chars.CheckChars(name); err != nil {
		return err
	}
	if !utf8.Valid(name) {
		return fmt.Errorf("the topic %q is not valid UTF-8", name)
	}
	return nil
}

func (h *Hub) forbid(action, topic string) error {
	h.forbidden.Inc()
	return fmt.Errorf("%w %s to %q", errForbidden, action, topic)
}

// Status returns the HTTP status for an error about a client's request.
func (h *Hub) Status(err error) int {
	if over, ok := errors.AsType[*limit.Limit](err); ok {
		return h.limits.Status(over)
	}
	if known, ok := errors.AsType[statusError](err); ok {
		return known.status
	}
	if errors.Is(err, errForbidden) {
		return http.StatusForbidden
	}
	return http.StatusBadRequest
}

// WithStatus returns an error for which Status returns status.
func WithStatus(status int, err error) error { return statusError{err, status} }

type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }
