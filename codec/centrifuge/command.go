package centrifuge

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Method is what a command asks for, by the name of the member that holds the request.
type Method string

// The methods of the schema, and Pong for the command without one.
const (
	Pong          Method = ""
	Connect       Method = "connect"
	Subscribe     Method = "subscribe"
	Unsubscribe   Method = "unsubscribe"
	Publish       Method = "publish"
	Presence      Method = "presence"
	PresenceStats Method = "presence_stats"
	History       Method = "history"
	Refresh       Method = "refresh"
	SubRefresh    Method = "sub_refresh"
	ClientPing    Method = "ping"
	Send          Method = "send"
	RPC           Method = "rpc"
)

var methods = [...]Method{Publish, Subscribe, Connect, Unsubscribe, Presence, PresenceStats, History, Refresh, SubRefresh, ClientPing, Send, RPC}

// Position is a place in a channel's history.
type Position struct {
	Epoch  string
	Offset uint64
}

// Command is a client's request. Its slices alias the input.
type Command struct {
	// ID is repeated in the reply. It is 0 only for Pong and Send.
	ID     uint32
	Method Method

	Channel []byte
	// Token is for Connect, Refresh, Subscribe and SubRefresh.
	Token string
	// Data is the JSON value of a Publish.
	Data []byte
	// Since is where a Subscribe recovers from or History reads from, or nil.
	Since *Position
	// Type is 0 for an ordinary channel. Other values are Centrifuge's maps and shared polls.
	Type uint64

	// These are for Subscribe. RejectUnrecovered asks for an error in place of
	// a subscription that has missed something.
	JoinLeave, Filtered, RejectUnrecovered bool

	// These are for History. A negative Limit is no limit.
	Limit   int
	Reverse bool
}

// Errors that callers tell apart.
var (
	ErrNoID          = errors.New(`a command needs an "id" from 1 to 4294967295`)
	ErrUnknownMethod = errors.New("the command has no request that the server knows")
)

const flagRejectUnrecovered = 1 << 1

// Decode reads a command from what jsonscan's Nested gives for its object.
// After any error but ErrNoID, c.ID can be answered. Members that it
// does not know are ignored, and null is the same as absent.
func (c *Command) Decode(members, inner jsonscan.Members) error {
	*c = Command{}
	var request []byte
	for _, method := range methods {
		request = nonNull(members.Get(string(method)))
		if request != nil {
			c.Method = method
			break
		}
	}
	outer := fields{members: members}
	id := outer.number("id")
	switch {
	case outer.err != nil, id > math.MaxUint32, id == 0 && c.Method != Pong && c.Method != Send:
		return ErrNoID
	case id == 0:
		return nil
	}
	c.ID = uint32(id)
	if request == nil {
		return ErrUnknownMethod
	}
	inner, ok := inner.Within(request)
	if !ok {
		return fmt.Errorf("%q must be an object", c.Method)
	}
	f := fields{members: inner}
	c.decodeRequest(&f)
	return f.err
}

func (c *Command) decodeRequest(f *fields) {
	switch c.Method {
	case Pong, ClientPing, Send, RPC:
	case Connect, Refresh:
		c.Token = string(f.text("token"))
	case Publish:
		c.Channel, c.Data, c.Type = f.channel(), f.members.Get("data"), f.number("type")
		if c.Data == nil && c.Type == 0 {
			f.fail("data", "present")
		}
	case Subscribe:
		c.Channel, c.Token, c.Type = f.channel(), string(f.text("token")), f.number("type")
		c.JoinLeave, c.Filtered = f.flag("join_leave"), nonNull(f.members.Get("tf")) != nil
		c.RejectUnrecovered = f.number("flag")&flagRejectUnrecovered != 0
		if f.flag("recover") {
			c.Since = f.position()
		}
	case SubRefresh:
		c.Channel, c.Token, c.Type = f.channel(), string(f.text("token")), f.number("type")
	case History:
		c.Channel, c.Limit, c.Reverse, c.Since = f.channel(), f.integer("limit"), f.flag("reverse"), f.since()
	case Unsubscribe, Presence, PresenceStats:
		c.Channel = f.channel()
	}
}

func nonNull(value []byte) []byte {
	if string(value) == "null" {
		return nil
	}
	return value
}

// fields reads typed members of an object, and keeps the first error. An absent
// member has its type's zero value.
type fields struct {
	members jsonscan.Members
	err     error
}

func (f *fields) fail(key, want string) {
	if f.err == nil {
		f.err = fmt.Errorf("%q must be %s", key, want)
	}
}

func (f *fields) text(key string) []byte {
	value := nonNull(f.members.Get(key))
	text, ok := jsonscan.Text(value)
	if value != nil && !ok {
		f.fail(key, "a string of whole Unicode characters")
	}
	return text
}

func (f *fields) channel() []byte {
	channel := f.text("channel")
	if len(channel) == 0 {
		f.fail("channel", "a string that is not empty")
	}
	return channel
}

func (f *fields) number(key string) uint64 {
	value := nonNull(f.members.Get(key))
	if value == nil {
		return 0
	}
	n, ok := jsonscan.Uint(value)
	if !ok { // the schema's numbers go beyond JavaScript's
		var err error
		n, err = strconv.ParseUint(string(value), 10, 64)
		if err != nil {
			f.fail(key, "a whole number that is not negative")
		}
	}
	return n
}

func (f *fields) integer(key string) int {
	value := nonNull(f.members.Get(key))
	n, err := strconv.ParseInt(string(value), 10, 32)
	if value != nil && err != nil {
		f.fail(key, "a whole number of 32 bits")
	}
	return int(n)
}

func (f *fields) flag(key string) bool {
	value := nonNull(f.members.Get(key))
	if value != nil && string(value) != "true" && string(value) != "false" {
		f.fail(key, "true or false")
	}
	return string(value) == "true"
}

func (f *fields) position() *Position {
	return &Position{Epoch: string(f.text("epoch")), Offset: f.number("offset")}
}

func (f *fields) since() *Position {
	value := nonNull(f.members.Get("since"))
	if value == nil {
		return nil
	}
	members, err := jsonscan.Object(nil, value)
	if err != nil {
		f.fail("since", "an object")
	}
	inner := fields{members: members, err: f.err}
	position := inner.position()
	f.err = inner.err
	return position
}
