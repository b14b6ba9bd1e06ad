// Package signal is the wire format of y-webrtc signalling, which WebSocket
// and HTTP clients share.
package signal

import (
	"errors"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Type is what a client's message asks for.
type Type uint8

// The four messages that a client sends.
const (
	Subscribe Type = iota
	Unsubscribe
	Publish
	Ping
)

// Pong answers a Ping.
const Pong = `{"type":"pong"}`

// Message is what the server needs from a client's message.
type Message struct {
	Type   Type
	Topic  []byte   // of a Publish
	Topics []string // of a Subscribe or Unsubscribe
}

var (
	errType   = errors.New(`"type" must be "subscribe", "unsubscribe", "publish" or "ping"`)
	errTopic  = errors.New(`"topic" must be a string of whole Unicode characters`)
	errTopics = errors.New(`"topics" must be an array of strings of whole Unicode characters`)
)

// Decode reads a client's message.
func Decode(members jsonscan.Members) (m Message, err error) {
	name, _ := jsonscan.Text(members.Get("type"))
	switch string(name) {
	case "publish":
		var ok bool
		m.Type = Publish
		m.Topic, ok = jsonscan.Text(members.Get("topic"))
		if !ok {
			err = errTopic
		}
	case "subscribe":
		m.Type = Subscribe
		m.Topics, err = decodeTopics(members.Get("topics"))
	case "unsubscribe":
		m.Type = Unsubscribe
		m.Topics, err = decodeTopics(members.Get("topics"))
	case "ping":
		m.Type = Ping
	default:
		err = errType
	}
	return m, err
}

func decodeTopics(value []byte) ([]string, error) {
	if value == nil || string(value) == "null" {
		return nil, nil
	}
	topics, ok := jsonscan.Texts(value)
	if !ok {
		return nil, errTopics
	}
	return topics, nil
}

// AppendPublishStart begins a publication. Members may follow, each after a comma.
func AppendPublishStart(dst, topic []byte) []byte {
	return jsonscan.AppendString(append(dst, `{"type":"publish","topic":`...), topic)
}

// AppendClients ends a publication with the number of its subscribers.
func AppendClients(dst []byte, clients int) []byte {
	return append(strconv.AppendInt(append(dst, `,"clients":`...), int64(clients), 10), '}')
}

// AppendError appends the answer to a bad WebSocket message.
func AppendError(dst []byte, cause error) []byte {
	return append(jsonscan.AppendString(append(dst, `{"type":"error","error":`...), cause.Error()), '}')
}
