package hub

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"
	"unicode/utf8"
	"unsafe"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
)

// Publication is one message to a topic, in no protocol's envelope. A publisher sets Topic and calls one of
// AddFields, SetData and SetText. The hub sets the rest.
type Publication struct {
	Topic []byte
	// Extra is JSON members as they were sent, each after a comma. None is
	// called type or topic. An envelope takes them through AppendFields.
	Extra []byte
	// Binary is a payload that is not UTF-8, and so not exact in Extra.
	Binary []byte
	// Sender is the client that published, as its token names it. It is zero for a back end or an engine.
	Sender Identity
	// Account is the sender's, on which p counts while it waits for a loop or a history. It may be nil.
	Account *limit.Account
	// Counted is the number of the topic's Counted subscribers.
	Counted int
	// Serial names the publication across a cluster, together with Origin.
	Origin, Serial uint64
	// Offset is its place in the topic's history, or 0 if it is not stored. Epoch
	// names the numbering that Offset belongs to.
	Offset uint64
	Epoch  string
	// Form makes its Serial an event id. It is nil unless it is stored and goes to a subscriber.
	Form *IDForm
	// Scope is how far it was published.
	Scope Scope
	// Latest and Delay are from the topic's rule on this node.
	Latest bool
	Delay  time.Duration

	rule    *rules.Rule // nil until it is needed
	source  *Source     // nil unless it came from another node
	event   event
	shape   shape
	signed  bool  // Pack writes the sender out, and not only its id
	data    place // of the field called data
	holders int32 //nolint:modernize // an atomic type would forbid copying a Publication
	keepers int32 //nolint:modernize // like holders, for the slots of latest topics
	fanOut  int   // the number of subscribers; each counts as a byte in a loop's task queue
}

// place is where a field's value stands in Extra. If it is known and empty, there is no such field.
type place struct {
	start, end uint32
	known      bool
}

const dataMember = `,"data":`

// Draft returns an empty publication to topic that costs no allocation. c calls it on its loop, and publishes the
// draft before it does anything else.
func (h *Hub) Draft(c *Client, topic []byte) *Publication {
	p := &h.localOf(c.runsOn()).draft
	*p = Publication{Topic: topic, Extra: p.Extra[:0]}
	return p
}

// SetData makes a valid JSON value p's only field.
func (p *Publication) SetData(value []byte) {
	p.Extra = append(append(p.Extra[:0], dataMember...), value...)
	p.shape = fitsAll | onlyData
	p.signed = true // in format 1, such a record always names its sender
}

// SetText makes text, or any other bytes, p's payload. JSON envelopes show it as a string in data.
func (p *Publication) SetText(text []byte) {
	room := slices.Grow(p.Extra[:0], len(dataMember)+len(`""`)+len(text))
	p.Extra = jsonscan.AppendString(append(room, dataMember...), text)
	p.shape = fitsAll | onlyData
	if !utf8.Valid(text) {
		p.Binary = text
	}
}

func (p *Publication) follow(rule *rules.Rule) {
	p.rule, p.Latest, p.Delay = rule, rule.Latest, rule.BatchDelay
}

// hold counts one more (+1) or one fewer (-1) Run that keeps p, and reports
// whether that was the first or the last.
func (p *Publication) hold(step int) bool {
	return atomic.AddInt32(&p.holders, int32(step)) == int32(max(step, 0))
}

// Size returns the bytes that p holds.
func (p *Publication) Size() int {
	return len(p.Topic) + len(p.Extra) + len(p.Binary) + len(p.Sender.User) + len(p.Sender.Info)
}

// Own copies p's bytes out of the buffers that they were read into.
func (p *Publication) Own() {
	all := make([]byte, 0, p.Size())
	keep := func(field []byte) []byte {
		all = append(all, field...)
		return slices.Clip(all[len(all)-len(field):])
	}
	p.Topic, p.Extra, p.Binary = keep(p.Topic), keep(p.Extra), keep(p.Binary)
	p.Sender.User, p.Sender.Info = view(keep(bytesOf(p.Sender.User))), view(keep(bytesOf(p.Sender.Info)))
}

// Fields returns the extra fields as a JSON object.
func (p *Publication) Fields() []byte {
	return append(append([]byte{'{'}, bytes.TrimPrefix(p.Extra, []byte{','})...), '}')
}

// Data returns the JSON value of the field called data or, if there is none, the object of all fields. Usually data is
// the only one, and then finding it allocates nothing.
func (p *Publication) Data() []byte {
	switch rest, first := bytes.CutPrefix(p.Extra, []byte(dataMember)); {
	case first && p.shape&onlyData != 0:
		return rest
	case p.data.end > 0:
		return p.Extra[p.data.start:p.data.end]
	case p.data.known:
		return p.Fields()
	case first:
		if value, err := jsonscan.Valid(rest); err == nil {
			return value
		}
	}
	fields := p.Fields()
	members, _ := jsonscan.Object(nil, fields) // checked when it was published
	if data := members.Get("data"); data != nil {
		return data
	}
	return fields
}

// Text returns the payload as bytes: what SetText was given, else the content of a string in data, else Data.
func (p *Publication) Text() []byte {
	if len(p.Binary) > 0 {
		return p.Binary
	}
	data := p.Data()
	if data[0] == '"' {
		data, _ = jsonscan.Text(data)
	}
	return data
}

// view returns text as a string without copying, for as long as text does not change.
func view(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }

// bytesOf returns text as bytes without copying, for a callee that only reads them.
func bytesOf(text string) []byte { return unsafe.Slice(unsafe.StringData(text), len(text)) }
