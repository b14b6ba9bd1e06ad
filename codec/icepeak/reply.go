package icepeak

import (
	"fmt"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// A value can be far larger than a buffer should be, so the messages that carry values are given as
// the text to put around them.
const (
	// UpdateEnd follows AppendUpdateStart and the value.
	UpdateEnd = "}"
	// SubscribedStart is followed by EntryStart, a value and EntryEnd for each path, then by SubscribedEnd.
	SubscribedStart = `{"type":"subscribe","paths":[`
	// EntryEnd follows EntryStart and the value.
	EntryEnd = "}"
	// SubscribedEnd ends what SubscribedStart began.
	SubscribedEnd = `],"code":200,"message":"You've been successfully subscribed to the paths","extra":{}}`
)

// AppendUpdateStart appends an update up to its value.
func AppendUpdateStart(dst []byte, path string) []byte {
	dst = jsonscan.AppendString(append(dst, `{"type":"update","path":`...), path)
	return append(dst, `,"value":`...)
}

// EntryStart returns entry number i of a subscribe reply up to its value.
func EntryStart(i int, path string) string {
	start := `,{"path":` + quote(path) + `,"value":`
	if i == 0 {
		return start[1:]
	}
	return start
}

// Unsubscribed returns the reply that lists the paths whose subscriptions have ended.
func Unsubscribed(paths []string) []byte {
	const reply = `{"type":"unsubscribe","paths":%s,"code":200,"message":"You've been successfully unsubscribed from the paths","extra":{}}`
	return fmt.Appendf(nil, reply, list(paths, quote))
}

// Malformed returns the 400 reply to a request that cannot be carried out as it stands.
func Malformed(kind Type, cause error) []byte {
	name := "Subscribe"
	if kind == Unsubscribe {
		name = "Unsubscribe"
	}
	return fmt.Appendf(nil, `{"type":"%s","code":400,"message":"%s request payload is malformed","extra":%s}`, kind, name, quote(cause.Error()))
}

const refusal = `{"type":"subscribe","code":%d,"message":%s,"extra":%s,"paths":%s}`

// NoToken is the message of the 401 reply to a subscribe without a token.
const NoToken = "No authorisation token provided"

// Refused returns the reply to a subscribe whose credentials were refused, or could not be judged.
func Refused(paths []string, code int, message string) []byte {
	return fmt.Appendf(nil, refusal, code, quote(message), "null", list(paths, quote))
}

// Unauthorised returns the 403 reply to a subscribe with paths outside the grant, which are given by their keys.
func Unauthorised(paths []string, outside [][]string) []byte {
	extra := `{"unauthorisedPaths":` + list(outside, func(keys []string) string { return list(keys, quote) }) + "}"
	return fmt.Appendf(nil, refusal, 403, quote("Some paths are not authorised by the provided JWT claim"), extra, list(paths, quote))
}

func quote(text string) string { return string(jsonscan.AppendString(nil, text)) }

func list[T any](items []T, encode func(T) string) string {
	encoded := make([]string, len(items))
	for i, item := range items {
		encoded[i] = encode(item)
	}
	return "[" + strings.Join(encoded, ",") + "]"
}
