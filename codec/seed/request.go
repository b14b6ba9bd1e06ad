// Package seed is the wire format of the Seed Protocol, with its queues and forwarding features.
package seed

import (
	"bytes"
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Type is what a request asks for.
type Type uint8

// The requests. Unknown is the type of one that names none of the others.
const (
	Unknown Type = iota
	Init
	Ping
	Send
	Subscribe
	Connect
	Forward
)

var typeNames = []string{Init: "init", Ping: "ping", Send: "send", Subscribe: "subscribe", Connect: "connect", Forward: "forward"}

// PingRequest is a whole request of type Ping.
const PingRequest = `{"type":"ping"}`

// Request is what the server needs from a client's request. Its slices may alias the request.
type Request struct {
	Type  Type
	Queue []byte // of a Send or Subscribe
	Nonce uint64 // of a Send or Subscribe
	URL   []byte // of a Connect or Forward
	// Object is the message of a Send or the inner request of a Forward, as sent.
	Object []byte
}

var (
	errType    = errors.New(`"type" must be "init", "ping", "send", "subscribe", "connect" or "forward"`)
	errQueue   = errors.New(`"queueId" must be a string of whole Unicode characters`)
	errNonce   = errors.New(`"nonce" must be a whole number from 0 to 9007199254740991`)
	errMessage = errors.New(`"message" must be an object`)
	errURL     = errors.New(`"url" must be a string of whole Unicode characters`)
	errRequest = errors.New(`"request" must be an object`)
	errNested  = errors.New(`a "forward" cannot carry a "forward" or a "connect"`)
)

// Decode reads a request from what jsonscan's Nested gives for it.
// With an error, Type still says what was asked for, if that is known.
func Decode(members, inner jsonscan.Members) (r Request, err error) {
	r.Type = typeOf(members)
	switch r.Type {
	case Unknown:
		err = errType
	case Send, Subscribe:
		err = r.decodePosition(members, inner)
	case Connect, Forward:
		err = r.decodeTarget(members, inner)
	}
	return r, err
}

func typeOf(members jsonscan.Members) Type {
	name, _ := jsonscan.Text(members.Get("type"))
	return Type(max(slices.Index(typeNames, string(name)), int(Unknown)))
}

// decodePosition reads the queue and the nonce of a Subscribe, or of a Send's message.
func (r *Request) decodePosition(members, inner jsonscan.Members) error {
	var ok bool
	if r.Type == Send {
		r.Object = members.Get("message")
		members, ok = inner.Within(r.Object)
		if !ok {
			return errMessage
		}
	}
	r.Queue, ok = jsonscan.Text(members.Get("queueId"))
	if !ok {
		return errQueue
	}
	nonce := members.Get("nonce")
	r.Nonce, ok = jsonscan.Uint(nonce)
	if optional := r.Type == Subscribe && (nonce == nil || string(nonce) == "null"); !ok && !optional {
		return errNonce
	}
	return nil
}

// decodeTarget reads the URL of a Connect, or the URL and the inner request of a Forward.
func (r *Request) decodeTarget(members, inner jsonscan.Members) error {
	var ok bool
	r.URL, ok = jsonscan.Text(members.Get("url"))
	if !ok {
		return errURL
	}
	if r.Type == Connect {
		return nil
	}
	r.Object = members.Get("request")
	inner, ok = inner.Within(r.Object)
	if !ok {
		return errRequest
	}
	// Allowing one hop only keeps servers that forward to each other from looping. Every "type" member is checked, in
	// upper or lower case, since the next server may resolve duplicates differently.
	for _, member := range inner {
		name, _ := jsonscan.Text(member.Value)
		if bytes.EqualFold(member.Key, []byte("type")) && (string(name) == "forward" || string(name) == "connect") {
			return errNested
		}
	}
	return nil
}

// IsResponse reports whether a server's message answers a request.
func IsResponse(members jsonscan.Members) bool {
	name, _ := jsonscan.Text(members.Get("type"))
	return string(name) == "response"
}
