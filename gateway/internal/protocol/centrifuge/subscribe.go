package centrifuge

import (
	"strings"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// nameOf says what a channel stands for. One with a star is a pattern while any rule has wildcards. A subscription stays
// what it began as, whatever the rules become.
func (s *session) nameOf(channel string) shard.Name {
	topic, pattern := shard.Name{Text: channel}, shard.Name{Text: channel, Pattern: true}
	switch {
	case !strings.Contains(channel, "*"), s.Has(topic):
		return topic
	case s.Has(pattern), s.server.hub.Rules().AnyWildcards():
		return pattern
	}
	return topic
}

func (s *session) subscribe(cmd *wire.Command) error {
	if cmd.Filtered {
		return errNoFilters
	}
	id, channel, token := cmd.ID, string(cmd.Channel), cmd.Token
	options := hub.SubscribeOptions{
		Await: s.waiter(wire.Subscribe),
		From:  &hub.Start{Since: (*hub.Position)(cmd.Since)}, Room: s.replyRoom, MustRecover: cmd.RejectUnrecovered && cmd.Since != nil,
	}
	if cmd.JoinLeave {
		options.Flags = hub.Members
	}
	if token == "" {
		s.join(id, channel, "", options)
		return nil
	}
	s.admitToChannel(id, wire.Subscribe, channel, token, func(grant *auth.Grant) {
		options.Grant = grant
		s.join(id, channel, token, options)
	})
	return nil
}

// join subscribes and replies. What the client has missed goes in the reply if it is little, and is otherwise left to catchUp.
func (s *session) join(id uint32, channel, token string, options hub.SubscribeOptions) {
	since, grant := options.From.Since, options.Grant
	name := s.nameOf(channel)
	if name.Pattern {
		if options.MustRecover {
			s.fail(id, hub.ErrUnrecoverable)
			return
		}
		options.Flags, options.From = hub.Wildcard, nil // a position is of one topic
	}
	s.server.hub.Subscribe(&s.Client, []shard.Name{name}, options, func(sub hub.Subscribed, err error) {
		if sub.Repeat {
			err = errAlreadySubscribed
		}
		if err != nil {
			s.fail(id, err)
			return
		}
		result := wire.SubscribeResult{TTL: s.ttl(token, grant), WasRecovering: since != nil, Recovered: sub.Recovered}
		if sub.Stored || sub.Latest {
			result.Position = new(wire.Position(sub.Page.Head))
		}
		if sub.Recovered && !sub.Latest { // the client moves on from its own offset as it reads the publications
			result.Position.Offset, result.Publications = since.Offset, publications(sub.Page.Publications)
			s.replied += uint16(sub.Page.Bytes)
		}
		if sub.Backlog != nil {
			s.owe(channel, sub.Backlog)
		}
		s.setChannelGrant(channel, grant)
		s.sendStored(channel, wire.AppendSubscribeReply(s.scratch(), id, result))
	})
}

func (s *session) unsubscribe(channel string) {
	s.forgetToken(channel)
	if s.pace != nil {
		delete(s.pace.backlogs, channel)
	}
	s.server.hub.Unsubscribe(&s.Client, s.nameOf(channel))
}

// end unsubscribes on the server's own decision.
func (s *session) end(channel string, code wire.UnsubscribeCode, reason string) {
	s.unsubscribe(channel)
	s.Conn().Send(wire.AppendUnsubscribePush(s.scratch(), channel, code, reason))
}

// EndSubscription implements loop.Subscriber.
func (s *session) EndSubscription(channel string) {
	s.end(channel, wire.UnsubscribeByServer, loop.SubscriptionEnded(channel).Error())
}

// Exclude implements loop.PatternSubscriber.
func (s *session) Exclude(topic string) bool { return s.server.hub.Exclude(&s.Client, topic) }
