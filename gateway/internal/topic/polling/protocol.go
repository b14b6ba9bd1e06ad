package polling

import "github.com/signalbox-gateway/signalbox/codec/jsonscan"

// Protocol is the wire format of the mailboxes' clients.
type Protocol struct {
	// Decode reads a posted message.
	Decode func(jsonscan.Members) (Command, error)
	// Pong is the message that answers a Ping.
	Pong string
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
