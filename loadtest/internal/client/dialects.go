package client

import (
	"bytes"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/gobwas/ws"
)

// A dialect is a protocol whose client sends fixed texts over a WebSocket, and keeps no state.
type dialect struct {
	subscribe    envelope
	topicsAtOnce int      // in one subscribe
	probe        envelope // the last message before the confirmation, about the room's first topic
	confirmation string   // is in the message that shows the subscriptions to be in place
	publish      envelope
}

var (
	// signal is y-webrtc's signalling. A thousand topics stay well within the message limit.
	signal = dialect{
		subscribe: `{"type":"subscribe","topics":["$t"]}`, topicsAtOnce: 1000,
		probe: `{"type":"ping"}`, confirmation: `"pong"`,
		publish: `{"type":"publish","topic":"$t","data":$d}`,
	}
	// peers broadcasts in the peers protocol. Its probe is an Info, whose answer holds the client's id.
	peers = dialect{
		subscribe: `{"type":2,"topic":"$t"}`, topicsAtOnce: 1,
		probe: `{"type":5,"topic":"$t"}`, confirmation: `"id"`,
		publish: `{"type":6,"topic":"$t","data":$d}`,
	}
	// seed appends to a Seed Protocol queue and follows it. The signature and the initialisation vector have the sizes
	// that real clients send.
	seed = dialect{
		probe: `{"type":"subscribe","queueId":"$t","nonce":0}`, confirmation: `"wait"`,
		publish: `{"type":"send","message":{"queueId":"$t","signature":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",` +
			`"contentIV":"AAAAAAAAAAAAAAAA","nonce":$n,"content":$d}}`,
	}
)

// openDirect sends packets to one peer, as WebRTC's offers and answers travel.
func openDirect(setup Setup) (Session, error) {
	direct := peers
	direct.publish = `{"type":4,"topic":"$t","dst":$p,"data":$d}`
	return direct.open(setup)
}

// openIcepeak follows or writes one path of an Icepeak document. The first message, the path's current value, confirms
// the subscription. A run's paths are under one key, so that one DELETE removes them.
func openIcepeak(setup Setup) (Session, error) {
	setup.Target = setup.Target.at(setup.Target.path + "/" + strings.ReplaceAll(setup.Room, "-", "/"))
	if len(setup.Topics) == 0 {
		return openWriter(setup, setup.Target.request("PUT", ""), `$d`)
	}
	return new(dialect).open(setup)
}

// nchan uses a WebSocket to an nchan_pubsub location whose last path segment is the channel. Nchan subscribes the
// socket while it answers the upgrade, and relays each message as it is.
type nchan struct{ socket }

func openNchan(setup Setup) (Session, error) {
	setup.Target = setup.Target.at(setup.Target.path + "/" + setup.Room)
	s := &nchan{socket{dialect: &dialect{publish: `{"data":$d}`}}}
	return s, s.open(setup, s)
}

func (s *nchan) onOpen() { s.Observer.Ready(0) }

func (d *dialect) open(setup Setup) (Session, error) {
	s := &socket{dialect: d}
	return s, s.open(setup, s)
}

// subscribes returns the messages that subscribe to topics.
func (d *dialect) subscribes(topics []string) (messages [][]byte) {
	if d.subscribe == "" {
		return nil
	}
	for some := range slices.Chunk(topics, d.topicsAtOnce) {
		messages = append(messages, d.subscribe.fill(nil, Message{Topic: strings.Join(some, `","`)}))
	}
	return messages
}

func (s *socket) onOpen() {
	for _, message := range s.dialect.subscribes(s.Topics) {
		s.send(ws.OpText, message)
	}
	if s.dialect.probe != "" {
		s.say(s.dialect.probe, Message{Topic: s.Room})
	}
}

func (s *socket) Publish(m Message) { s.say(s.dialect.publish, m) }

func (s *socket) control(message []byte) error {
	var m struct {
		ID    int64
		Error string
	}
	if has(message, `"id"`) || has(message, `"error"`) {
		_ = json.Unmarshal(message, &m) // what cannot be read has neither
	}
	switch {
	case m.Error != "":
		return refusal(m.Error)
	case has(message, `"status"`) && !has(message, `true`): // Seed's way to refuse
		return refusal(string(message))
	case has(message, s.dialect.confirmation):
		s.Observer.Ready(m.ID)
	}
	return nil
}

func has(message []byte, text string) bool { return bytes.Contains(message, []byte(text)) }

// An envelope is the text around a Message. In it, $t stands for the topic, $d for the payload, $f for the
// payload as a form holds it, $n for the number and $p for the peer.
type envelope string

func (e envelope) fill(dst []byte, m Message) []byte {
	text, rest, more := strings.Cut(string(e), "$")
	for ; more; text, rest, more = strings.Cut(rest[1:], "$") {
		dst = append(dst, text...)
		switch rest[0] {
		case 't':
			dst = append(dst, m.Topic...)
		case 'd':
			dst = append(dst, m.Payload...)
		case 'f':
			dst = append(dst, url.QueryEscape(string(m.Payload))...)
		case 'n':
			dst = strconv.AppendUint(dst, uint64(m.Number), 10)
		case 'p':
			dst = strconv.AppendInt(dst, m.Peer, 10)
		}
	}
	return append(dst, text...)
}
