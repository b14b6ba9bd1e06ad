package webhook

import (
	"net/netip"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Type says what has happened.
type Type string

// The types of event.
const (
	Connected    Type = "connected"
	Disconnected Type = "disconnected"
	Joined       Type = "joined"
	Left         Type = "left"
)

// Event is one thing to tell the back end. Empty fields are left out.
type Event struct {
	Type Type
	User string

	// Connection pairs a Connected with its Disconnected.
	Connection, Protocol string
	Addr                 netip.Addr

	// Client pairs a Joined with its Left. Info is JSON.
	Client      uint64
	Topic, Info string
}

func (e *Event) append(dst []byte, now time.Time) []byte {
	dst = append(append(append(dst, `{"type":"`...), e.Type...), `","timestamp":"`...)
	dst = append(now.UTC().AppendFormat(dst, "2006-01-02T15:04:05.000Z"), '"')
	dst = appendText(dst, `,"user":`, e.User)
	dst = appendText(dst, `,"connection":`, e.Connection)
	dst = appendText(dst, `,"protocol":`, e.Protocol)
	if e.Addr.IsValid() {
		dst = appendText(dst, `,"address":`, e.Addr.Unmap().String())
	}
	if e.Type == Joined || e.Type == Left {
		dst = jsonscan.AppendString(append(dst, `,"topic":`...), e.Topic)
		dst = append(strconv.AppendUint(append(dst, `,"client":"`...), e.Client, 10), '"')
	}
	if e.Info != "" {
		dst = append(append(dst, `,"info":`...), e.Info...)
	}
	return append(dst, '}')
}

func appendText(dst []byte, key, text string) []byte {
	if text == "" {
		return dst
	}
	return jsonscan.AppendString(append(dst, key...), text)
}
