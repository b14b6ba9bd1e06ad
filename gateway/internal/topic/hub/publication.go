package hub

import (
	"bytes"
	"strconv"
	"sync/atomic"
	"unsafe"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Publication is one message to a topic, in no protocol's envelope yet.
type Publication struct {
	Topic []byte
	// Extra is JSON members as they were sent, each after a comma. None is
	// called type or topic. An envelope leaves out those that it reserves.
	Extra []byte
	// Binary is the text of a program's publication that is not UTF-8, and so
	// not exact in Extra.
	Binary []byte
	// Info is the sender's Centrifuge ClientInfo. It may be empty for an anonymous one.
	Info []byte
	// Src is the sender's id, or 0 for a back end or an engine.
	Src uint64
	// Account is the sender's, on which p counts while it waits for a loop or a history. It may be nil.
	Account *limit.Account
	// Clients is the number of signalling subscribers to the topic. The hub sets it.
	Clients int
	// Serial names the publication across a cluster, together with Origin.
	Origin, Serial uint64
	// Offset is its place in the topic's history, or 0 if it is not stored. Epoch
	// names the numbering that Offset belongs to.
	Offset, Epoch uint64

	// Local says that p was published to this node alone, as an engine does.
	Local bool

	shape   shape
	what    packet.Type
	holders int32 //nolint:modernize // an atomic type would forbid copying a Publication
	fanOut  int   // the number of subscribers; each counts as a byte in a loop's task queue
}

const dataMember = `,"data":`

// Hold counts one more (+1) or one fewer (-1) sink that keeps p, and reports
// whether that was the first or the last.
func (p *Publication) Hold(step int) bool {
	return atomic.AddInt32(&p.holders, int32(step)) == int32(max(step, 0))
}

// Size returns the bytes that p holds.
func (p *Publication) Size() int { return len(p.Topic) + len(p.Extra) + len(p.Binary) + len(p.Info) }

// own copies p's bytes out of the buffers that they were read into.
func (p *Publication) own() {
	all := make([]byte, 0, p.Size())
	for _, field := range [...]*[]byte{&p.Topic, &p.Extra, &p.Binary, &p.Info} {
		start := len(all)
		all = append(all, *field...)
		*field = all[start:len(all):len(all)]
	}
}

// isFor reports whether c, which is in p's audience, gets p.
func (p *Publication) isFor(c *Client) bool {
	if c.kind == Packets {
		return c.id != p.Src && p.what < memberJoined
	}
	return p.what == packet.Broadcast || p.what >= memberJoined
}

// Fields returns the extra fields as a JSON object.
func (p *Publication) Fields() []byte {
	return append(append([]byte{'{'}, bytes.TrimPrefix(p.Extra, []byte{','})...), '}')
}

func (p *Publication) members() jsonscan.Members {
	members, _ := jsonscan.Object(nil, p.Fields()) // checked when it was published
	return members
}

// data returns the value of the member called data, or nil. Usually that is the
// only member, and then finding it allocates nothing.
func (p *Publication) data() []byte {
	if rest, first := bytes.CutPrefix(p.Extra, []byte(dataMember)); first {
		if p.shape&onlyData != 0 {
			return rest
		}
		if value, err := jsonscan.Valid(rest); err == nil {
			return value
		}
	}
	return p.members().Get("data")
}

// Text returns the publication as engines and programs know it: the content of
// a string in data, else the JSON of data, else that of all fields.
func (p *Publication) Text() []byte {
	if len(p.Binary) > 0 {
		return p.Binary
	}
	data := p.data()
	if data == nil {
		return p.Fields()
	}
	if data[0] == '"' {
		data, _ = jsonscan.Text(data)
	}
	return data
}

// Centrifuge returns p as that protocol has it. Its data is p's member called
// data or, if there is none, the object of all members.
func (p *Publication) Centrifuge() centrifuge.Publication { return p.centrifuge(nil) }

// centrifuge is Centrifuge with a buffer for senderInfo.
func (p *Publication) centrifuge(buf []byte) centrifuge.Publication {
	out := centrifuge.Publication{Data: p.data(), Info: p.senderInfo(buf), Offset: p.Offset}
	if out.Data == nil {
		out.Data = p.Fields()
	}
	return out
}

// AppendStored appends p as an item of a page of history.
func (p *Publication) AppendStored(dst []byte) []byte {
	dst = strconv.AppendUint(append(dst, `{"offset":`...), p.Offset, 10)
	return append(p.appendFields(p.appendSender(dst), &inHistory), '}')
}

// Append appends the publication in the envelope of kind.
func (p *Publication) Append(dst []byte, kind Kind) []byte {
	if p.what >= memberJoined {
		return p.appendAnnouncement(dst, kind)
	}
	switch kind {
	case Centrifuge:
		var room [infoOverhead]byte
		return centrifuge.AppendPublicationPush(dst, p.Topic, p.centrifuge(room[:0]))
	case Packets:
		dst = packet.AppendStart(dst, p.what, p.Topic)
		return packet.AppendSource(p.appendFields(dst, &inPackets), p.Src)
	case Signals:
		dst = signal.AppendPublishStart(dst, p.Topic)
		return signal.AppendClients(p.appendFields(dst, &inSignals), p.Clients)
	case Events:
		if p.Offset != 0 {
			dst = sse.AppendPairID(dst, p.Origin, p.Serial)
		}
		dst = jsonscan.AppendString(append(dst, `data: {"topic":`...), p.Topic)
		start := len(dst)
		dst = p.appendFields(dst, &inFeeds)
		jsonscan.Flatten(dst[start:])
		return append(p.appendSender(dst), "}\n\n"...)
	case TextStream:
		return sse.AppendEvent(dst, "", bytes.ToValidUTF8(p.Text(), []byte("\ufffd")))
	default:
		return append(dst, p.Text()...)
	}
}

// appendAnnouncement appends a join or leave for a listener, whose kind is Centrifuge or Events.
func (p *Publication) appendAnnouncement(dst []byte, kind Kind) []byte {
	event, push := "leave", centrifuge.AppendLeavePush
	if p.what == memberJoined {
		event, push = "join", centrifuge.AppendJoinPush
	}
	if kind == Centrifuge {
		return push(dst, p.Topic, p.Info)
	}
	data := append(jsonscan.AppendString([]byte(`{"topic":`), p.Topic), ',')
	return sse.AppendEvent(dst, event, append(data, p.Info[1:]...))
}

// opcode returns the frame that carries an envelope, or 0 on a stream.
func (p *Publication) opcode(kind Kind) ws.OpCode {
	switch {
	case kind == Events || kind == TextStream:
		return 0
	case kind == TextSocket && len(p.Binary) > 0:
		return ws.OpBinary
	}
	return ws.OpText
}

// view returns text as a string without copying, for a callee that does not keep it.
func view(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }
