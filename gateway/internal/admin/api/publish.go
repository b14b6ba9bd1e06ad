package api

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// publishTimeout is how long a call waits for loops that are behind.
const publishTimeout = 10 * time.Second

// An item with this many bytes for each member is not scanned again. Smaller ones are, which saves memory.
const bytesPerKeptMember = 256

// publish checks every publication before it sends the first.
func (s *Server) publish(x *web.Exchange) error {
	body, err := textfile.ToUTF8(x.Request.Body())
	if err != nil {
		return err
	}
	key := string(x.Request.Header.Peek("Idempotency-Key"))
	r := &reader{server: s}
	items, stored, err := r.readItems(body, key)
	if err != nil {
		return err
	}
	deadline := time.Now().Add(publishTimeout)
	if stored > 0 && len(items) > 1 {
		ctx, cancel := context.WithDeadline(x.Context(), deadline)
		defer cancel()
		// Another node may have used the key. And items without history must not go out while the store is away.
		if err := r.checkStored(ctx, items, key != "" || stored < len(items)); err != nil {
			return err
		}
	}

	writes := appends{outcomes: make(chan error, stored)}
	sent := 0
	for ; sent < len(items); sent++ {
		if len(items) > 1 { // else it is the one that was read last
			_ = r.read(&items[sent]) // it has been checked
		}
		err = writes.publish(x.Context(), deadline, s, &items[sent], &r.last)
		if err != nil {
			break
		}
	}
	if err := cmp.Or(err, writes.collect(true)); err != nil {
		return fmt.Errorf("%d of %d were published: %w", sent-writes.failed, len(items), err)
	}

	answer := strconv.AppendInt(append(make([]byte, 0, 48), `{"result":"ok","published":`...), int64(len(items)), 10)
	if stored > 0 && isArray(body) {
		answer = appendPositions(answer, items)
	} else if stored > 0 {
		answer = appendReceipt(append(answer, ','), items[0].receipt)
	}
	x.JSON(http.StatusOK, append(answer, '}'))
	return nil
}

// reader reads the publications of one call, each into the memory of the one before.
type reader struct {
	server  *Server
	members [4]jsonscan.Member // room for most objects
	last    hub.Publication
}

// readItems checks one object or an array of them, and counts those that go to a history.
func (r *reader) readItems(body []byte, key string) (items []item, stored int, err error) {
	history, p := r.server.hub.History, &r.last
	objects, many := [][]byte{body}, isArray(body)
	if many {
		objects, err = r.server.limits.Array(body)
		if err != nil {
			return nil, 0, err
		}
	}
	earlier := map[string]int{} // by topic
	for i, object := range objects {
		it := item{object: object}
		err := r.read(&it)
		if err != nil && many {
			err = fmt.Errorf("item %d: %w", i, err)
		}
		if err != nil {
			return nil, 0, err
		}
		it.stored = history != nil && history.Keeps(p.Topic)
		if it.stored {
			it.key = hub.Key{Request: key, Index: earlier[string(p.Topic)]}
			earlier[string(p.Topic)]++
			stored++
		}
		items = append(items, it)
	}
	return items, stored, nil
}

func isArray(body []byte) bool { return bytes.HasPrefix(jsonscan.Trim(body), []byte{'['}) }

// scan returns the members of an item. It keeps them with the item if they are small beside it.
func (r *reader) scan(it *item) (jsonscan.Members, error) {
	if it.members != nil {
		return it.members, nil
	}
	limits := r.server.limits
	if err := limits.PacketChars.CheckJSONChars(jsonscan.Trim(it.object)); err != nil {
		return nil, err
	}
	members, err := limits.Object(r.members[:0], it.object)
	if err == nil && len(it.object) >= len(members)*bytesPerKeptMember {
		it.members = slices.Clone(members)
	}
	return members, err
}

func (r *reader) read(it *item) error {
	members, err := r.scan(it)
	if err != nil {
		return err
	}
	topic, ok := jsonscan.Text(members.Get("topic"))
	switch {
	case !ok:
		return errors.New(`"topic" must be a string of whole Unicode characters`)
	case members.Get("data") == nil:
		return errors.New(`"data" is missing`)
	}
	r.last = hub.Publication{Topic: topic, Extra: slices.Grow(r.last.Extra[:0], len(it.object))}
	r.last.AddFields(members)
	return r.server.hub.MayPublish(nil, nil, topic)
}

// checkStored finds whatever in the history would stop the items half way, unless that arises later.
func (r *reader) checkStored(ctx context.Context, items []item, sync bool) error {
	h := r.server.hub
	if sync {
		if err := h.SyncHistory(ctx); err != nil {
			return err
		}
	}
	for i, it := range items {
		if !it.stored {
			continue
		}
		_ = r.read(&it) // it has been checked
		if err := h.History.Check(ctx, &r.last, it.key); err != nil {
			return fmt.Errorf("item %d: %w", i, err)
		}
	}
	return nil
}
