package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// publishTimeout is how long a call waits for loops that are behind.
const publishTimeout = 10 * time.Second

// publish checks every publication before it sends the first.
func (s *Server) publish(x *web.Exchange) error {
	body, err := textfile.ToUTF8(x.Request.Body())
	if err == nil {
		body, err = s.limits.Valid(body)
	}
	if err != nil {
		return err
	}
	key := string(x.Request.Header.Peek("Idempotency-Key"))
	items, stored, err := s.readItems(body, key)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(x.Context(), publishTimeout)
	defer cancel()
	if stored > 0 && len(items) > 1 {
		// Another node may have used the key. And items without history must not go out while the store is away.
		if err := s.checkStored(ctx, items, key != "" || stored < len(items)); err != nil {
			return err
		}
	}

	writes := appends{outcomes: make(chan error, stored)}
	sent := 0
	for ; sent < len(items); sent++ {
		p, _ := s.publication(items[sent].object)
		err = writes.publish(ctx, s, &items[sent], p)
		if err != nil {
			break
		}
	}
	if err := cmp.Or(err, writes.collect(true)); err != nil {
		return fmt.Errorf("%d of %d were published: %w", sent-writes.failed, len(items), err)
	}

	answer := fmt.Appendf(nil, `{"result":"ok","published":%d`, len(items))
	if stored > 0 && body[0] == '[' {
		answer = appendPositions(answer, items)
	} else if stored > 0 {
		answer = appendReceipt(append(answer, ','), items[0].receipt)
	}
	x.JSON(http.StatusOK, append(answer, '}'))
	return nil
}

// readItems checks one object or an array of them, and counts those that go to a history.
func (s *Server) readItems(body []byte, key string) (items []item, stored int, err error) {
	objects, many := [][]byte{body}, body[0] == '['
	if many {
		objects, _ = jsonscan.Array(nil, body) // it is valid
	}
	earlier := map[string]int{} // by topic
	for i, object := range objects {
		p, err := s.publication(object)
		if err != nil && many {
			err = fmt.Errorf("item %d: %w", i, err)
		}
		if err != nil {
			return nil, 0, err
		}
		it := item{object: object, stored: s.hub.History != nil && s.hub.History.Keeps(p.Topic)}
		if it.stored {
			it.key = hub.Key{Request: key, Index: earlier[string(p.Topic)]}
			earlier[string(p.Topic)]++
			stored++
		}
		items = append(items, it)
	}
	return items, stored, nil
}

func (s *Server) publication(object []byte) (*hub.Publication, error) {
	members, err := s.limits.Message(nil, object)
	if err != nil {
		return nil, err
	}
	topic, ok := jsonscan.Text(members.Get("topic"))
	switch {
	case !ok:
		return nil, errors.New(`"topic" must be a string of whole Unicode characters`)
	case members.Get("data") == nil:
		return nil, errors.New(`"data" is missing`)
	}
	p := &hub.Publication{Topic: topic, Extra: make([]byte, 0, len(object))}
	p.AddFields(members)
	return p, s.hub.MayPublish(nil, nil, topic)
}

// checkStored finds whatever in the history would stop the items half way, unless that arises later.
func (s *Server) checkStored(ctx context.Context, items []item, sync bool) error {
	if sync {
		if err := s.hub.SyncHistory(ctx); err != nil {
			return err
		}
	}
	for i, it := range items {
		if !it.stored {
			continue
		}
		p, _ := s.publication(it.object)
		if err := s.hub.History.Check(ctx, p, it.key); err != nil {
			return fmt.Errorf("item %d: %w", i, err)
		}
	}
	return nil
}
