package client

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/gobwas/ws"
)

// centrifuge speaks the Centrifuge client protocol in JSON, in which a frame holds one command or reply a line.
type centrifuge struct {
	socket
	lastID      uint32 // of the commands sent on this connection
	unconfirmed int    // subscriptions

	// The position in the topic's history, kept only if Setup.History is set.
	resuming bool
	epoch    string
	offset   uint64
}

// A centrifugeReply is an answer to a command, or a push that is no delivery.
type centrifugeReply struct {
	Error     json.RawMessage
	Connect   json.RawMessage
	Subscribe *centrifugeSubscribed
	Push      struct{ Unsubscribe, Disconnect json.RawMessage }
}

type centrifugeSubscribed struct {
	Recoverable, Recovered bool
	Epoch                  string
	Offset                 uint64
	Publications           []json.RawMessage
}

func openCentrifuge(setup Setup) (Session, error) {
	s := &centrifuge{}
	return s, s.open(setup, s)
}

// onOpen sends connect and the subscribes without waiting for a reply, as the SDKs do.
func (s *centrifuge) onOpen() {
	const commandsPerFrame = 100
	var token, options string
	if s.Target.token != "" {
		token = `"token":` + quote(s.Target.token)
	}
	if s.History {
		options = `,"recoverable":true`
	}
	if s.resuming {
		options += fmt.Sprintf(`,"recover":true,"epoch":%s,"offset":%d`, quote(s.epoch), s.offset)
	}
	commands := [][]byte{[]byte(`{"id":1,"connect":{` + token + `}}`)}
	for _, topic := range s.Topics {
		commands = append(commands, fmt.Appendf(nil, `{"id":%d,"subscribe":{"channel":"%s"%s}}`, len(commands)+1, topic, options))
	}
	for some := range slices.Chunk(commands, commandsPerFrame) {
		s.send(ws.OpText, bytes.Join(some, []byte("\n")))
	}
	s.lastID, s.unconfirmed = uint32(len(commands)), len(s.Topics)
}

func quote(value string) string {
	quoted, _ := json.Marshal(value) // a string cannot fail
	return string(quoted)
}

func (s *centrifuge) Publish(m Message) {
	s.lastID++
	m.Number = s.lastID
	s.say(`{"id":$n,"publish":{"channel":"$t","data":$d}}`, m)
}

func (s *centrifuge) receive(frame []byte) {
	for len(frame) > 0 && !s.ended {
		var line []byte
		line, frame, _ = bytes.Cut(frame, []byte("\n"))
		// Only a subscribe reply holds several payloads, and it comes before the subscription is confirmed.
		if s.unconfirmed > 0 && has(line, `"subscribe"`) {
			if err := s.control(line); err != nil {
				s.Observer.Fail(err)
			}
		} else if len(line) > 0 {
			s.receiveOne(line)
		}
	}
}

// receiveOne handles a publication or any other message, and keeps the publication's offset.
func (s *centrifuge) receiveOne(message []byte) {
	s.socket.receive(message)
	if !s.History || bytes.IndexByte(message, Marker) < 0 {
		return
	}
	if _, digits, found := bytes.Cut(message, []byte(`"offset":`)); found {
		s.offset = 0
		for i := 0; i < len(digits) && '0' <= digits[i] && digits[i] <= '9'; i++ {
			s.offset = 10*s.offset + uint64(digits[i]-'0')
		}
	}
}

func (s *centrifuge) control(message []byte) error {
	switch {
	case string(message) == "{}": // a ping
		s.say("{}", Message{})
		return nil
	case has(message, `"publish":`): // an acknowledgement: there is one for each message, so it is not decoded
		return nil
	}
	var reply centrifugeReply
	switch err := json.Unmarshal(message, &reply); {
	case err != nil, reply.Error != nil, reply.Push.Unsubscribe != nil, reply.Push.Disconnect != nil:
		return refusal(string(message))
	case reply.Subscribe != nil:
		return s.subscribed(reply.Subscribe)
	case reply.Connect != nil && len(s.Topics) == 0:
		s.Observer.Ready(0)
	}
	return nil
}

func (s *centrifuge) subscribed(reply *centrifugeSubscribed) error {
	switch {
	case s.History && !reply.Recoverable:
		return errNoHistory
	case s.resuming && !reply.Recovered:
		return errNotRecovered
	}
	s.epoch, s.offset = reply.Epoch, reply.Offset
	for _, publication := range reply.Publications {
		s.receiveOne(publication)
	}
	s.unconfirmed--
	if s.unconfirmed == 0 {
		s.Observer.Ready(0)
	}
	return nil
}

// Drop resets the connection.
func (s *centrifuge) Drop() bool {
	s.conn.Close()
	return true
}

// Resume connects again, and subscribes from the last offset received.
func (s *centrifuge) Resume() error {
	s.resuming, s.fragments = true, nil
	return s.open(s.Setup, s)
}
