package api

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"unsafe"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/keys"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// An item with this many bytes for each member is not scanned again. Smaller ones are, which saves memory.
const bytesPerKeptMember = 256

// item is one publication of a call. It is read again when it is needed, since a call may have very many.
type item struct {
	object  []byte
	members jsonscan.Members // of object, or nil
	stored  bool             // its topic has a history
	index   int              // with a key: how many earlier items have the same topic
	part    *keys.Part       // with a key, unless it is stored
	receipt hub.Receipt      // written before the item's outcome is sent
}

// publish checks every publication before it sends the first.
func (s *Server) publish(x *web.Exchange) error {
	body, err := textfile.ToUTF8(x.Request.Body())
	if err != nil {
		return err
	}
	c := &call{reader: reader{server: s}, key: string(x.Request.Header.Peek("Idempotency-Key"))}
	if err := c.readItems(body); err != nil {
		return err
	}
	if err := c.run(x.Context()); err != nil {
		return err
	}
	x.JSON(http.StatusOK, answer(c.items, isArray(body)))
	return nil
}

// answer says where the items are stored, and whether all of them had been published before.
func answer(items []item, array bool) []byte {
	dst := strconv.AppendInt(append(make([]byte, 0, 48), `{"result":"ok","published":`...), int64(len(items)), 10)
	positions, repeats := 0, 0
	for i := range items {
		if items[i].receipt.Offset != 0 {
			positions++
		}
		if items[i].receipt.Repeat {
			repeats++
		}
	}
	if positions > 0 && array {
		dst = appendPositions(dst, items)
	} else if positions > 0 {
		dst = appendPosition(append(dst, ','), &items[0].receipt)
	}
	return append(appendRepeat(dst, repeats > 0 && repeats == len(items)), '}')
}

func appendPositions(dst []byte, items []item) []byte {
	const usualSize = 80
	dst = append(slices.Grow(dst, len(items)*usualSize), `,"positions":[`...)
	for i := range items {
		if r := &items[i].receipt; r.Offset != 0 {
			dst = appendPosition(append(dst, '{'), r)
			dst = append(appendRepeat(dst, r.Repeat), "},"...)
		} else {
			dst = append(dst, "null,"...)
		}
	}
	return append(dst[:len(dst)-1], ']')
}

func appendPosition(dst []byte, r *hub.Receipt) []byte {
	if r.Mark.Serial != 0 { // a key from stored format 1 may have none
		dst = append(r.Mark.AppendID(append(dst, `"id":"`...)), `",`...)
	}
	dst = jsonscan.AppendString(append(dst, `"epoch":`...), r.Epoch)
	return strconv.AppendUint(append(dst, `,"offset":`...), r.Offset, 10)
}

func appendRepeat(dst []byte, repeat bool) []byte {
	if repeat {
		dst = append(dst, `,"repeat":true`...)
	}
	return dst
}

// reader reads the publications of one call, each into the memory of the one before.
type reader struct {
	server  *Server
	members [4]jsonscan.Member // room for most objects
	last    hub.Publication
}

// readItems checks one object or an array of them.
func (c *call) readItems(body []byte) (err error) {
	objects, many := [][]byte{body}, isArray(body)
	if many {
		objects, err = c.server.limits.Array(body)
		if err != nil {
			return err
		}
	}
	set := c.server.hub.Rules()
	const usualItems = 1024
	c.items = make([]item, 0, min(len(objects), usualItems))
	earlier := map[string]int{} // by topic
	for i, object := range objects {
		it := item{object: object}
		err := c.read(&it)
		if err != nil && many {
			err = fmt.Errorf("item %d: %w", i, err)
		}
		if err != nil {
			return err
		}
		it.stored = c.isStored(set)
		if c.key != "" {
			it.index = earlier[string(c.last.Topic)]
			earlier[string(c.last.Topic)]++
		}
		c.items = append(c.items, it)
	}
	return nil
}

// reclassify brings the items up to date with the rules.
func (c *call) reclassify() {
	set := c.server.hub.Rules()
	for i := range c.items {
		it := &c.items[i]
		_ = c.read(it) // it has been checked
		it.stored, it.part = c.isStored(set), nil
	}
}

// isStored reports whether the publication that was read last goes to a history.
func (r *reader) isStored(set *rules.Set) bool {
	topic := r.last.Topic
	return set.For(unsafe.String(unsafe.SliceData(topic), len(topic))).Stored()
}

func countStored(items []item) (stored int) {
	for i := range items {
		if items[i].stored {
			stored++
		}
	}
	return stored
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
