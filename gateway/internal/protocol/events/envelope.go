package events

import (
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Back ends read these streams, and the JSON decoders of Go and .NET take "Info" for "info".
var reserved = hub.Reserve(hub.Reserved{Set: []string{"info"}, Trusted: []string{"topic", "offset", "src"}, AnyCase: true})

// envelope implements hub.Envelope.
type envelope struct{}

func (envelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	if p.Form != nil && !p.Latest { // a value may be sent late, and its id would take the stream back
		dst = append(hub.Mark{Form: p.Form, Serial: p.Serial}.AppendID(append(dst, "id: "...)), '\n')
	}
	dst = jsonscan.AppendString(append(dst, `data: {"topic":`...), p.Topic)
	start := len(dst)
	dst = p.AppendFields(dst, reserved)
	jsonscan.Flatten(dst[start:])
	return append(p.AppendSender(dst), "}\n\n"...)
}

func (envelope) AppendPresence(dst []byte, e hub.PresenceEvent) []byte {
	event := "leave"
	if e.Joined {
		event = "join"
	}
	data := jsonscan.AppendString([]byte(`{"topic":`), e.Topic)
	start := len(data)
	data = e.Who.AppendJSON(data)
	data[start] = ',' // its members join the topic's object
	return sse.AppendEvent(dst, event, data)
}

func appendGap(dst []byte, name shard.Name) []byte {
	start := `{"topic":`
	if name.Pattern {
		start = `{"pattern":`
	}
	return sse.AppendEvent(dst, "gap", append(jsonscan.AppendString([]byte(start), name.Text), '}'))
}
