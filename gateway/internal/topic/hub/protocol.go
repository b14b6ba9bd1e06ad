package hub

import "github.com/signalbox-gateway/signalbox/gateway/internal/limit"

// An Envelope is how one protocol writes what its clients get. The hub calls it once for each message and loop,
// and not for each subscriber. It must not block, call the hub or keep its arguments.
type Envelope interface {
	AppendPublication(dst []byte, p *Publication) []byte
	// AppendPresence is called only for a Listed protocol, and for subscriptions that ask for presence.
	AppendPresence(dst []byte, e PresenceEvent) []byte
}

// A MatchEnvelope writes a publication for one Wildcard subscription, whose pattern it names.
type MatchEnvelope interface {
	AppendMatch(dst []byte, pattern string, p *Publication) []byte
}

// NoPresence is embedded in the Envelope of a protocol whose clients hear of nobody who comes or goes.
type NoPresence struct{}

// AppendPresence appends nothing.
func (NoPresence) AppendPresence(dst []byte, _ PresenceEvent) []byte { return dst }

// Framing is what carries an envelope on a connection.
type Framing uint8

// The framings.
const (
	TextFrames Framing = iota
	BinaryFrames
	FramesAsPublished // binary for a publication that is not text
	Unframed          // a stream
)

// Role is what the other subscribers of a topic, on all nodes, can know of a client.
type Role uint8

// The roles.
const (
	// Unlisted clients are known only as members of presence topics.
	Unlisted Role = iota
	// Counted clients make up Publication.Counted.
	Counted
	// Listed clients, or peers, are known by id. They hear of each other's coming, and can send to each other directly.
	Listed
)

// Protocol is all that the hub knows of one kind of client.
type Protocol struct {
	Envelope Envelope
	// Matches is for a protocol whose clients get a publication once for each subscription. Without it, a client gets
	// a publication once, however many of its names match.
	Matches MatchEnvelope
	Framing Framing
	Role    Role
	// TopicChars bounds the names of topics. Nil stands for the common limit.
	TopicChars *limit.Limit
}

// Kind stands for a registered Protocol. The zero Kind is for an Unlisted sink, which needs no envelope.
type Kind struct {
	index uint8
	role  Role
}

// maxKinds sizes the tables of encoded envelopes, which a delivery keeps on its stack.
const maxKinds = 16

// Register adds a protocol. It is called while the node starts, before any client can use the hub.
func (h *Hub) Register(p Protocol) Kind {
	if p.TopicChars == nil {
		p.TopicChars = h.limits.RoomChars
	}
	h.protocols[h.kinds] = p
	h.kinds++
	return Kind{h.kinds - 1, p.Role}
}
