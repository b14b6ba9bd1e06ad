// Package packet is the wire format of the peers protocol, which comes from Koshare Router.
package packet

import (
	"errors"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Type is a packet's "type" field.
type Type uint8

// The packet types. Only the server sends Error and Hello.
const (
	Error Type = iota
	Echo
	Subscribe
	Unsubscribe
	Message
	Info
	Broadcast
	Hello
)

// Packet is what the server needs from a client's packet.
type Packet struct {
	Type  Type
	Topic []byte
	Dst   uint64 // of a Message
}

var (
	errType  = errors.New(`"type" must be a number from 1 to 6`)
	errTopic = errors.New(`"topic" must be a string of whole Unicode characters`)
	errDst   = errors.New(`"dst" must be a peer's id`)
)

// Decode reads a client's packet.
func Decode(members jsonscan.Members) (p Packet, err error) {
	n, ok := jsonscan.Uint(members.Get("type"))
	if !ok || n < uint64(Echo) || n > uint64(Broadcast) {
		return p, errType
	}
	p.Type = Type(n)
	p.Topic, ok = jsonscan.Text(members.Get("topic"))
	if !ok {
		return p, errTopic
	}
	if p.Type == Message {
		p.Dst, ok = jsonscan.Uint(members.Get("dst"))
		if !ok {
			return p, errDst
		}
	}
	return p, nil
}

// AppendStart begins a packet. Members may follow, each after a comma.
func AppendStart(dst []byte, t Type, topic []byte) []byte {
	dst = append(append(dst, `{"type":`...), '0'+byte(t))
	return jsonscan.AppendString(append(dst, `,"topic":`...), topic)
}

// AppendSource ends a packet from the peer src.
func AppendSource(dst []byte, src uint64) []byte {
	return append(strconv.AppendUint(append(dst, `,"src":`...), src, 10), '}')
}

// AppendAddressee appends the member that a Message's fields begin with.
func AppendAddressee(dst []byte, to uint64) []byte {
	return strconv.AppendUint(append(dst, `,"dst":`...), to, 10)
}

// AppendPeers appends the reply to a Subscribe, or with the client's own id
// to an Info.
func AppendPeers(dst []byte, p Packet, members jsonscan.Members, id uint64, peers []uint64) []byte {
	dst = AppendStart(dst, p.Type, p.Topic)
	if p.Type == Info {
		dst = members.AppendExcept(dst, "type", "topic", "peers", "id")
		dst = strconv.AppendUint(append(dst, `,"id":`...), id, 10)
	} else {
		dst = members.AppendExcept(dst, "type", "topic", "peers")
	}
	dst = append(dst, `,"peers":[`...)
	for i, peer := range peers {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = strconv.AppendUint(dst, peer, 10)
	}
	return append(dst, "]}"...)
}

// AppendError appends the echo of a refused packet.
func AppendError(dst []byte, members jsonscan.Members, cause error) []byte {
	start := len(dst)
	dst = endWithError(members.AppendExcept(dst, "error"), cause)
	dst[start] = '{'
	return dst
}

// AppendEnded appends the packet with which the server ends a subscription. It has no "src", which would make it
// another peer's leaving.
func AppendEnded(dst []byte, topic string, cause error) []byte {
	return endWithError(AppendStart(dst, Unsubscribe, []byte(topic)), cause)
}

func endWithError(dst []byte, cause error) []byte {
	return append(jsonscan.AppendString(append(dst, `,"error":`...), cause.Error()), '}')
}

// AppendUnreadable appends the error for what cannot be echoed.
func AppendUnreadable(dst []byte, cause error) []byte {
	return endWithError(AppendStart(dst, Error, nil), cause)
}
