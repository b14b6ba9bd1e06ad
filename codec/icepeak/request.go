package icepeak

import (
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// MaxMessageBytes is the largest message that a reusable connection may send.
const MaxMessageBytes = 1_000_000

// CloseError is a message so wrong that it ends the connection.
type CloseError struct {
	Code   uint16
	Reason string
}

func (e *CloseError) Error() string { return e.Reason }

// Icepeak's close codes. A client that reconnects and sends the same message is closed again.
var (
	ErrTooLarge  = &CloseError{3001, fmt.Sprintf("the message is larger than the limit of %d bytes", MaxMessageBytes)}
	ErrBinary    = &CloseError{3002, "the message is binary and must be text"}
	ErrNotJSON   = &CloseError{3003, fmt.Sprintf("the message is not JSON, or nests deeper than the limit of %d", jsonscan.MaxDepth)}
	ErrNotObject = &CloseError{3004, "the message is not a JSON object"}
	ErrType      = &CloseError{3005, `"type" must be "subscribe" or "unsubscribe"`}
)

// Type is the kind of a request and of its reply.
type Type string

// The requests of a reusable connection.
const (
	Subscribe   Type = "subscribe"
	Unsubscribe Type = "unsubscribe"
)

// Request is a message from a reusable connection.
type Request struct {
	Type  Type
	Paths []string // each is accepted by SplitPath
	Token string   // empty if there is none
}

// ParseRequest reads a text message; the result does not refer to it. An error is either a
// [*CloseError], or the cause to send in a 400 reply of the returned request's Type.
func ParseRequest(message []byte) (Request, error) {
	if len(message) > MaxMessageBytes {
		return Request{}, ErrTooLarge
	}
	members, err := jsonscan.Object(nil, message)
	if errors.Is(err, jsonscan.ErrNotObject) {
		return Request{}, ErrNotObject
	} else if err != nil {
		return Request{}, ErrNotJSON
	}
	kind, _ := jsonscan.Text(members.Get("type"))
	request := Request{Type: Type(kind)}
	if request.Type != Subscribe && request.Type != Unsubscribe {
		return Request{}, ErrType
	}
	var ok bool
	if request.Paths, ok = stringArray(members.Get("paths")); !ok {
		return request, errors.New(`"paths" must be an array of strings`)
	}
	for _, path := range request.Paths {
		if tooDeep(path) {
			return request, errPathDepth
		}
	}
	if value := members.Get("token"); request.Type == Subscribe && value != nil && string(value) != "null" {
		token, ok := jsonscan.Text(value)
		if !ok {
			return request, errors.New(`"token" must be a string`)
		}
		request.Token = string(token)
	}
	return request, nil
}

func stringArray(value []byte) (texts []string, ok bool) {
	elements, err := jsonscan.Array(nil, value)
	if err != nil {
		return nil, false
	}
	texts = make([]string, len(elements))
	for i, element := range elements {
		text, ok := jsonscan.Text(element)
		if !ok {
			return nil, false
		}
		texts[i] = string(text)
	}
	return texts, true
}
