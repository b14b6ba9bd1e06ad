package gateway

import (
	"bytes"

	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// A Client that subscribes without a callback gets each publication's Data, as a message or as an event.
var (
	socketProtocol = hub.Protocol{Envelope: socketEnvelope{}, Framing: hub.FramesAsPublished}
	streamProtocol = hub.Protocol{Envelope: streamEnvelope{}, Framing: hub.Unframed}
)

type socketEnvelope struct{ hub.NoPresence }

func (socketEnvelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	return append(dst, p.Text()...)
}

type streamEnvelope struct{ hub.NoPresence }

func (streamEnvelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	return sse.AppendEvent(dst, "", bytes.ToValidUTF8(p.Text(), []byte("\ufffd")))
}
