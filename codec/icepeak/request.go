package icepeak

import (
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Icepeak's close codes. A client that reconnects and sends the same message is closed again.
const (
	CloseTooLarge  = 3001
	CloseBinary    = 3002
	CloseNotJSON   = 3003
	CloseNotObject = 3004
	CloseType      = 3005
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
	Paths []string
	Token string // empty if there is none
	// Close is the close code for a message so wrong that it ends the connection, or 0.
	Close uint16
}

// ParseRequest reads a message; the result does not refer to it. An error is the cause to send
// with the returned request's Close, or else in a 400 reply of its Type.
func ParseRequest(message []byte, binary bool, limit jsonscan.Depth) (Request, error) {
	if binary {
		return Request{Close: CloseBinary}, errors.New("the message is binary and must be text")
	}
	members, err := limit.Object(nil, message)
	if errors.Is(err, jsonscan.ErrNotObject) {
		return Request{Close: CloseNotObject}, err
	} else if err != nil {
		return Request{Close: CloseNotJSON}, err
	}
	kind, _ := jsonscan.Text(members.Get("type"))
	request := Request{Type: Type(kind)}
	if request.Type != Subscribe && request.Type != Unsubscribe {
		return Request{Close: CloseType}, errors.New(`"type" must be "subscribe" or "unsubscribe"`)
	}
	paths, ok := jsonscan.Texts(members.Get("paths"))
	if !ok {
		return request, errors.New(`"paths" must be an array of strings`)
	}
	if slices.ContainsFunc(paths, func(path string) bool { return tooDeep(path, limit) }) {
		return request, errPathDepth
	}
	request.Paths = paths
	if value := members.Get("token"); request.Type == Subscribe && value != nil && string(value) != "null" {
		token, ok := jsonscan.Text(value)
		if !ok {
			return request, errors.New(`"token" must be a string`)
		}
		request.Token = string(token)
	}
	return request, nil
}
