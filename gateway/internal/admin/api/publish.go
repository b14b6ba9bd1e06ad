package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// patience is how long a call waits for loops that are behind.
const patience = 10 * time.Second

// publish checks every publication before it sends the first.
func (s *Server) publish(x *web.Exchange) error {
	body, err := s.limits.Valid(x.Request.Body())
	if err != nil {
		return err
	}
	items, many := [][]byte{body}, body[0] == '['
	if many {
		items, _ = jsonscan.Array(nil, body)
	}
	for i, item := range items {
		if _, err := s.publication(item); err != nil {
			if many {
				err = fmt.Errorf("item %d: %w", i, err)
			}
			return err
		}
	}
	ctx, cancel := context.WithTimeout(x.Context(), patience)
	defer cancel()
	for i, item := range items {
		p, _ := s.publication(item)
		if err := s.hub.PublishPatiently(ctx, p, hub.Everywhere); err != nil {
			return fmt.Errorf("%d of %d were published: %w", i, len(items), err)
		}
	}
	x.JSON(http.StatusOK, fmt.Appendf(nil, `{"result":"ok","published":%d}`, len(items)))
	return nil
}

func (s *Server) publication(item []byte) (p hub.Publication, err error) {
	members, err := s.limits.Message(nil, item)
	if err != nil {
		return p, err
	}
	topic, ok := jsonscan.Text(members.Get("topic"))
	switch {
	case !ok:
		return p, errors.New(`"topic" must be a string of whole Unicode characters`)
	case members.Get("data") == nil:
		return p, errors.New(`"data" is missing`)
	}
	return hub.FromMembers(nil, topic, members, hub.Packets, 0), s.limits.RoomChars.CheckChars(topic)
}
