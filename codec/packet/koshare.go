package packet

import (
	"errors"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// KoshareError is an error under the name that Koshare Router gives it.
type KoshareError string

func (e KoshareError) Error() string { return string(e) }

// Koshare Router's errors.
const (
	MessageIsTooLong   KoshareError = "MessageIsTooLong"
	InvalidJSON        KoshareError = "InvalidJSON"
	InvalidParams      KoshareError = "InvalidParams"
	TopicNameIsTooLong KoshareError = "TopicNameIsTooLong"
	AlreadySubscribed  KoshareError = "AlreadySubscribed"
	NotSubscribed      KoshareError = "NotSubscribed"
)

// IsMalformed reports whether err is one of Decode's.
func IsMalformed(err error) bool {
	return errors.Is(err, errType) || errors.Is(err, errTopic) || errors.Is(err, errDst)
}

// HasType reports whether a packet, valid or not, is of type t.
func HasType(members jsonscan.Members, t Type) bool {
	n, ok := jsonscan.Uint(members.Get("type"))
	return ok && n == uint64(t)
}

// IsKeepAlive reports whether a packet is what Koshare Router's client sends after a silent minute.
func IsKeepAlive(members jsonscan.Members) bool {
	topic, _ := jsonscan.Text(members.Get("topic"))
	return HasType(members, Error) && string(topic) == "keep-alive"
}

// AppendRetypedError is AppendError with the type changed to Error.
func AppendRetypedError(dst []byte, members jsonscan.Members, cause error) []byte {
	return endWithError(members.AppendExcept(append(dst, `{"type":0`...), "type", "error"), cause)
}
