package centrifuge

import (
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Ping is the server's ping, and also the client's answer to it.
const Ping = "{}"

// Publication is one message of a channel.
type Publication struct {
	// Data is any valid JSON value.
	Data []byte
	// Sender is zero if no client sent it.
	Sender ClientInfo
	// Offset is its place in the channel's history, or 0.
	Offset uint64
}

// ClientInfo describes a connection to other clients.
type ClientInfo struct {
	Client uint64
	// User is empty for an anonymous client.
	User string
	// ConnInfo is any valid JSON value, or empty.
	ConnInfo string
}

func appendClientInfo(dst []byte, info ClientInfo) []byte {
	dst = jsonscan.AppendString(append(dst, `{"user":`...), info.User)
	dst = appendQuotedNumber(append(dst, `,"client":`...), info.Client)
	if info.ConnInfo != "" {
		dst = appendOnOneLine(append(dst, `,"conn_info":`...), info.ConnInfo)
	}
	return append(dst, '}')
}

// AppendPublicationPush appends the push that delivers p.
func AppendPublicationPush(dst, channel []byte, p Publication) []byte {
	dst = append(beginPush(dst, channel), `,"pub":`...)
	return append(appendPublication(dst, p), "}}"...)
}

// AppendJoinPush appends the push for a new member.
func AppendJoinPush(dst, channel []byte, who ClientInfo) []byte {
	return append(appendClientInfo(append(beginPush(dst, channel), `,"join":{"info":`...), who), "}}}"...)
}

// AppendLeavePush appends the push for a member that has left.
func AppendLeavePush(dst, channel []byte, who ClientInfo) []byte {
	return append(appendClientInfo(append(beginPush(dst, channel), `,"leave":{"info":`...), who), "}}}"...)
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
	dst = appendOnOneLine(append(dst, `{"data":`...), p.Data)
	if p.Sender.Client != 0 {
		dst = appendClientInfo(append(dst, `,"info":`...), p.Sender)
	}
	if p.Offset != 0 {
		dst = appendNumber(dst, `,"offset":`, p.Offset)
	}
	return append(dst, '}')
}

// appendOnOneLine appends valid JSON without its line breaks, at which a client
// would split the frame.
func appendOnOneLine[T string | []byte](dst []byte, value T) []byte {
	dst = append(dst, value...)
	jsonscan.Flatten(dst[len(dst)-len(value):])
	return dst
}

func appendNumber(dst []byte, before string, n uint64) []byte {
	return strconv.AppendUint(append(dst, before...), n, 10)
}

func appendQuotedNumber(dst []byte, n uint64) []byte { return append(appendNumber(dst, `"`, n), '"') }
