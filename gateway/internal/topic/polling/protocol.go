package polling

import (
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Protocol is the wire format of the mailboxes' clients.
type Protocol struct {
	// Protocol's Envelope must write JSON values.
	hub.Protocol
	// Decode reads a posted message.
	Decode func(jsonscan.Members) (Command, error)
	// Pong is the message that answers a Ping.
	Pong string
	// Own is the member of a posted publication that only the gateway may write.
	Own string
}

// Command is what a posted message asks for.
type Command struct {
	Verb   Verb
	Topic  []byte   // of a Publish
	Topics []string // of a Subscribe or Unsubscribe
}

// Verb is the kind of a Command.
type Verb uint8

// The commands.
const (
	Subscribe Verb = iota
	Unsubscribe
	Publish
	Ping
)
