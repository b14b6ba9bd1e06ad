package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// publishTimeout is how long a call waits for loops that are behind.
const publishTimeout = 10 * time.Second

// publish checks every publication before it sends the first.
func (s *Server) publish(x *web.Exchange) error {
	body, err := s.jsonBody(x)
	if err != nil {
		return err
	}
	items, many := [][]byte{body}, body[0] == '['
	if many {
		items, _ = jsonscan.Array(nil, body)
	}
	ctx, cancel := context.WithTimeout(x.Context(), publishTimeout)
	defer cancel()
	key := string(x.Request.Header.Peek("Idempotency-Key"))
	if many {
		err = s.checkArray(ctx, items, key)
	} else {
		_, err = s.publication(body)
	}
	if err != nil {
		return err
	}
	stored := appends{server: s, keys: keys{request: key}}
	for i, item := range items {
		p, _ := s.publication(item)
		if s.history().Keeps(p.Topic) {
			err = stored.add(ctx, i, &p)
		} else if err = stored.wait(); err == nil { // the publications before it go first
			err = s.hub.PublishPatiently(ctx, p, hub.Everywhere)
		}
		if err != nil {
			_ = stored.wait() // for the count; the first error is the one to report
			return fmt.Errorf("%d of %d were published: %w", i-stored.failed, len(items), err)
		}
	}
	if err := stored.wait(); err != nil {
		return fmt.Errorf("%d of %d were published: %w", len(items)-stored.failed, len(items), err)
	}
	answer := fmt.Appendf(nil, `{"result":"ok","published":%d`, len(items))
	x.JSON(http.StatusOK, append(stored.appendReceipts(answer, len(items), many), '}'))
	return nil
}

// checkArray finds whatever would stop the items half way, unless that arises later.
func (s *Server) checkArray(ctx context.Context, items [][]byte, key string) error {
	var toStore []int
	for i, item := range items {
		p, err := s.publication(item)
		if err != nil {
			return fmt.Errorf("item %d: %w", i, err)
		}
		if s.history().Keeps(p.Topic) {
			toStore = append(toStore, i)
		}
	}
	if len(toStore) == 0 || len(items) == 1 {
		return nil
	}
	// Another node may have used the key. And items without history must not go out while the store is away.
	if key != "" || len(toStore) < len(items) {
		if err := s.history().Await(ctx); err != nil {
			return err
		}
	}
	names := keys{request: key}
	for _, i := range toStore {
		p, _ := s.publication(items[i])
		if err := s.history().Check(ctx, &p, names.next(p.Topic)); err != nil {
			return fmt.Errorf("item %d: %w", i, err)
		}
	}
	return nil
}

// jsonBody returns the request's JSON as UTF-8. It takes the encodings that an Icepeak PUT takes.
func (s *Server) jsonBody(x *web.Exchange) (body []byte, err error) {
	body = x.Request.Body()
	if len(body) > 0 && (body[0] == 0 || body[0] >= 0xfe) { // a byte-order mark, other than UTF-8's
		body, err = icepeak.ParseValue(body, jsonscan.MaxDepth)
		if err != nil {
			return nil, err
		}
	}
	return s.limits.Valid(body)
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
	return hub.FromBackEnd(topic, members), s.limits.RoomChars.CheckChars(topic)
}
