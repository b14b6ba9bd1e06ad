package client

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
)

func has(message []byte, text string) bool { return bytes.Contains(message, []byte(text)) }

// errorField returns the refusal in a message's "error" field, if it has one.
func errorField(message []byte) error {
	var m struct{ Error string }
	if has(message, `"error"`) && json.Unmarshal(message, &m) == nil && m.Error != "" {
		return refusal(m.Error)
	}
	return nil
}

// signalSubscribes returns signalling messages that subscribe to topics, each well within the message limit.
func signalSubscribes(topics []string) (messages []string) {
	for some := range slices.Chunk(topics, 1000) {
		messages = append(messages, `{"type":"subscribe","topics":["`+strings.Join(some, `","`)+`"]}`)
	}
	return messages
}

// signal is y-webrtc's signalling. A subscribe has no answer, so the pong of a following ping confirms it.
type signal struct{ socket }

func openSignal(setup Setup) (Session, error) {
	s := &signal{}
	return s, s.open(setup, "", s)
}

func (s *signal) onOpen() {
	for _, message := range signalSubscribes(s.Topics) {
		s.sendText(s.compose(message))
	}
	s.sendText(s.compose(`{"type":"ping"}`))
}

func (s *signal) control(message []byte) error {
	if has(message, `"pong"`) {
		s.Observer.Ready(0)
	}
	return errorField(message)
}

func (s *signal) Publish(m Message) {
	text := s.compose(`{"type":"publish","topic":"`, m.Topic, `","data":"`)
	s.sendText(append(append(text, m.Payload...), `"}`...))
}

// peers broadcasts in the peers protocol. The answer to a last Info confirms the subscribes before it, and
// holds the client's id.
type peers struct{ socket }

func openPeers(setup Setup) (Session, error) {
	s := &peers{}
	return s, s.open(setup, "", s)
}

func (s *peers) onOpen() {
	for _, topic := range s.Topics {
		s.sendText(s.compose(`{"type":2,"topic":"`, topic, `"}`))
	}
	s.sendText(s.compose(`{"type":5,"topic":"`, s.Room, `"}`))
}

func (s *peers) control(message []byte) error {
	var info struct{ ID int64 }
	if has(message, `"id"`) && json.Unmarshal(message, &info) == nil {
		s.Observer.Ready(info.ID)
	}
	return errorField(message)
}

func (s *peers) Publish(m Message) {
	text := s.compose(`{"type":6,"topic":"`, m.Topic, `","data":"`)
	s.sendText(append(append(text, m.Payload...), `"}`...))
}

// direct sends packets to one peer, as WebRTC's offers and answers travel.
type direct struct{ peers }

func openDirect(setup Setup) (Session, error) {
	s := &direct{}
	return s, s.open(setup, "", s)
}

func (s *direct) Publish(m Message) {
	text := strconv.AppendInt(s.compose(`{"type":4,"topic":"`, m.Topic, `","dst":`), m.Peer, 10)
	s.sendText(append(append(append(text, `,"data":"`...), m.Payload...), `"}`...))
}

// seed appends to a Seed Protocol queue and follows it. The "wait" event confirms the subscription.
type seed struct{ socket }

func openSeed(setup Setup) (Session, error) {
	s := &seed{}
	return s, s.open(setup, "", s)
}

func (s *seed) onOpen() {
	s.sendText(s.compose(`{"type":"subscribe","queueId":"`, s.Room, `","nonce":0}`))
}

func (s *seed) control(message []byte) error {
	switch {
	case has(message, `"wait"`):
		s.Observer.Ready(0)
	case has(message, `"status"`) && !has(message, `true`):
		return refusal(string(message))
	}
	return nil
}

func (s *seed) Publish(m Message) {
	// The signature and the initialisation vector have the sizes that real clients send.
	text := s.compose(`{"type":"send","message":{"queueId":"`, m.Topic,
		`","signature":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=","contentIV":"AAAAAAAAAAAAAAAA","nonce":`)
	text = append(strconv.AppendUint(text, uint64(m.Number), 10), `,"content":"`...)
	s.sendText(append(append(text, m.Payload...), `"}}`...))
}

// icepeak follows one path of an Icepeak document. The path's current value confirms the subscription.
type icepeak struct {
	socket
	receiveOnly
}

// openIcepeak keeps a run's paths under one key, so that one DELETE removes them.
func openIcepeak(setup Setup) (Session, error) {
	subpath := "/" + strings.ReplaceAll(setup.Room, "-", "/")
	if len(setup.Topics) == 0 {
		return openPutter(setup, subpath)
	}
	s := &icepeak{}
	return s, s.open(setup, subpath, s)
}

func (*icepeak) onOpen() {}

func (s *icepeak) control([]byte) error {
	s.Observer.Ready(0)
	return nil
}

// receiveOnly completes a session that only receives.
type receiveOnly struct{}

func (receiveOnly) Publish(Message) { panic("client: Publish on a session that only receives") }
