package icepeak

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// A value can be far larger than a buffer should be, so the messages that carry values are given as
// the text to put around them.
const (
	// UpdateEnd follows AppendUpdateStart and the value.
	UpdateEnd = "}"
	// SubscribedStart is followed by AppendEntryStart, a value and EntryEnd for each path, then by SubscribedEnd.
	SubscribedStart = `{"type":"subscribe","paths":[`
	// EntryEnd follows AppendEntryStart and the value.
	EntryEnd = "}"
	// SubscribedEnd ends what SubscribedStart began.
	SubscribedEnd = `],"code":200,"message":"You've been successfully subscribed to the paths","extra":{}}`
)

// AppendUpdateStart appends an update up to its value.
func AppendUpdateStart(dst []byte, path string) []byte {
	return appendPathAndValueKey(append(dst, `{"type":"update",`...), path)
}

// AppendEntryStart appends entry number i of a subscribe reply up to its value.
func AppendEntryStart(dst []byte, i int, path string) []byte {
	if i > 0 {
		dst = append(dst, ',')
	}
	return appendPathAndValueKey(append(dst, '{'), path)
}

func appendPathAndValueKey(dst []byte, path string) []byte {
	return append(jsonscan.AppendString(append(dst, `"path":`...), path), `,"value":`...)
}

// Unsubscribed returns the reply that lists the paths whose subscriptions have ended.
func Unsubscribed(paths []string) []byte {
	reply := appendStrings([]byte(`{"type":"unsubscribe","paths":`), paths)
	return append(reply, `,"code":200,"message":"You've been successfully unsubscribed from the paths","extra":{}}`...)
}

// Malformed returns the 400 reply to a request that cannot be carried out as it stands.
func Malformed(kind Type, cause error) []byte {
	message := "Subscribe request payload is malformed"
	if kind == Unsubscribe {
		message = "Unsubscribe request payload is malformed"
	}
	return append(jsonscan.AppendString(refusalStart(kind, 400, message), cause.Error()), '}')
}

// NoToken returns the 401 reply to a subscribe without a token.
func NoToken(paths []string) []byte {
	return refusalEnd(append(refusalStart(Subscribe, 401, "No authorisation token provided"), "null"...), paths)
}

// BadToken returns the 403 reply to a subscribe whose token was refused.
func BadToken(paths []string, cause error) []byte {
	return refusalEnd(append(refusalStart(Subscribe, 403, cause.Error()), "null"...), paths)
}

// Unavailable returns the 503 reply to a subscribe that could not be judged, and is worth sending again.
func Unavailable(paths []string, cause error) []byte {
	return refusalEnd(append(refusalStart(Subscribe, 503, cause.Error()), "null"...), paths)
}

// Unauthorised returns the 403 reply to a subscribe with paths outside the grant, which are given by their keys.
func Unauthorised(paths []string, outside [][]string) []byte {
	reply := refusalStart(Subscribe, 403, "Some paths are not authorised by the provided JWT claim")
	reply = append(reply, `{"unauthorisedPaths":[`...)
	for i, keys := range outside {
		if i > 0 {
			reply = append(reply, ',')
		}
		reply = appendStrings(reply, keys)
	}
	return refusalEnd(append(reply, "]}"...), paths)
}

// refusalStart returns a refusal up to the value of "extra".
func refusalStart(kind Type, code int, message string) []byte {
	reply := fmt.Appendf(nil, `{"type":"%s","code":%d,"message":`, kind, code)
	return append(jsonscan.AppendString(reply, message), `,"extra":`...)
}

func refusalEnd(reply []byte, paths []string) []byte {
	return append(appendStrings(append(reply, `,"paths":`...), paths), '}')
}

func appendStrings(dst []byte, texts []string) []byte {
	dst = append(dst, '[')
	for i, text := range texts {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = jsonscan.AppendString(dst, text)
	}
	return append(dst, ']')
}
