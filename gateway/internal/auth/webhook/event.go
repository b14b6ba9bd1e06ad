package webhook

import (
	"encoding/json"
	"net/netip"

	"github.com/bytedance/sonic"
)

var eventJSON = sonic.Config{ValidateString: true}.Froze()

// Type says what has happened.
type Type string

// The types of event.
const (
	Connected    Type = "connected"
	Disconnected Type = "disconnected"
	Joined       Type = "joined"
	Left         Type = "left"
)

// Event is one thing to tell the back end.
type Event struct {
	Type Type `json:"type"`
	// Time is set by Send.
	Time string `json:"timestamp"`
	User string `json:"user,omitempty"`

	// Connection pairs a Connected with its Disconnected.
	Connection string     `json:"connection,omitempty"`
	Protocol   string     `json:"protocol,omitempty"`
	Addr       netip.Addr `json:"address,omitzero"`

	// Client pairs a Joined with its Left. Only those have a Topic, which may be "".
	Topic  *string         `json:"topic,omitempty"`
	Client uint64          `json:"client,string,omitempty"`
	Info   json.RawMessage `json:"info,omitempty"`
}
