package centrifuge

import (
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/identity"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Ping is the server's ping, and also the client's answer to it.
const Ping = "{}"

// Publication is one message of a channel.
type Publication struct {
	// Data is any valid JSON value.
	Data []byte
	// Sender is zero if no client sent it.
	Sender identity.Client
	// Offset is its place in the channel's history, or 0.
	Offset uint64
	// Topic is where it was published, if the channel is a pattern.
	Topic []byte
}

// AppendPublicationPush appends the push that delivers p.
func AppendPublicationPush[T string | []byte](dst []byte, channel T, p Publication) []byte {
	dst = append(beginPush(dst, channel), `,"pub":`...)
	return append(appendPublication(dst, p), "}}"...)
}

// AppendPresencePush appends the push for a member that has joined or left.
func AppendPresencePush(dst, channel []byte, who identity.Client, joined bool) []byte {
	event := `,"leave":{"info":`
	if joined {
		event = `,"join":{"info":`
	}
	return append(who.AppendJSON(append(beginPush(dst, channel), event...)), "}}}"...)
}

// AppendUnsubscribePush appends the push with which the server ends a subscription.
func AppendUnsubscribePush(dst []byte, channel string, code UnsubscribeCode, reason string) []byte {
	dst = appendNumber(beginPush(dst, channel), `,"unsubscribe":{"code":`, uint64(code))
	return append(jsonscan.AppendString(append(dst, `,"reason":`...), reason), "}}}"...)
}

func beginPush[T string | []byte](dst []byte, channel T) []byte {
	return jsonscan.AppendString(append(dst, `{"push":{"channel":`...), channel)
}

func appendPublication(dst []byte, p Publication) []byte {
	dst = append(append(dst, `{"data":`...), p.Data...)
	jsonscan.Flatten(dst[len(dst)-len(p.Data):]) // a client would split the frame at a line break
	if p.Sender.ID != 0 {
		dst = p.Sender.AppendJSON(append(dst, `,"info":`...))
	}
	if p.Offset != 0 {
		dst = appendNumber(dst, `,"offset":`, p.Offset)
	}
	if p.Topic != nil { // the protocol's field for it is channel, but SDKs pass on only the tags
		dst = jsonscan.AppendString(append(dst, `,"channel":`...), p.Topic)
		dst = append(jsonscan.AppendString(append(dst, `,"tags":{"topic":`...), p.Topic), '}')
	}
	return append(dst, '}')
}

func appendNumber(dst []byte, before string, n uint64) []byte {
	return strconv.AppendUint(append(dst, before...), n, 10)
}

func appendQuotedNumber(dst []byte, n uint64) []byte { return append(appendNumber(dst, `"`, n), '"') }
