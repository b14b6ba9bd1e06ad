package signal

import (
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
)

// Polling is signalling as the mailboxes speak it.
var Polling = polling.Protocol{Protocol: protocol, Decode: decodeCommand, Pong: signal.Pong, Own: clients}

var verbs = [...]polling.Verb{
	signal.Subscribe: polling.Subscribe, signal.Unsubscribe: polling.Unsubscribe, signal.Publish: polling.Publish, signal.Ping: polling.Ping,
}

func decodeCommand(members jsonscan.Members) (polling.Command, error) {
	m, err := signal.Decode(members)
	return polling.Command{Verb: verbs[m.Type], Topic: m.Topic, Topics: m.Topics}, err
}
