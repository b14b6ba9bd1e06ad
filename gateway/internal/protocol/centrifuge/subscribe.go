package centrifuge

import (
	"slices"
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// subscription is kept only for a channel that has its own token or is catching
// up. The hub knows all there is to know of the others.
type subscription struct {
	grant *auth.Grant // of its own token, or nil
	timer *time.Timer // for that token's expiry

	// next is where the missed publications go on. It is nil once the client has
	// caught up, and only then is it subscribed in the hub.
	next      *history.Position
	joinLeave bool
}

func (sub *subscription) stopTimer() {
	if sub.timer != nil {
		sub.timer.Stop()
		sub.timer = nil
	}
}

func (s *session) specialOf(channel string) *subscription {
	if s.special == nil {
		s.special = make(map[string]*subscription)
	}
	if s.special[channel] == nil {
		s.special[channel] = new(subscription)
	}
	return s.special[channel]
}

func (s *session) forget(channel string) {
	if sub := s.special[channel]; sub != nil {
		sub.stopTimer()
	}
	delete(s.special, channel)
	if len(s.special) == 0 {
		s.special = nil
	}
}

func (s *session) subscribed(channel string) bool {
	return s.special[channel] != nil || s.client.Subscribed([]byte(channel))
}

// request is a subscribe command on its way through the steps below.
type request struct {
	id                           uint32
	channel                      string
	grant                        *auth.Grant // of its own token, or nil
	ttl                          uint32
	since                        *history.Position
	joinLeave, rejectUnrecovered bool
}

func (s *session) subscribe(cmd *wire.Command) error {
	r := &request{
		id: cmd.ID, channel: string(cmd.Channel), since: (*history.Position)(cmd.Since),
		joinLeave: cmd.JoinLeave, rejectUnrecovered: cmd.RejectUnrecovered,
	}
	switch {
	case cmd.Filtered:
		return errNoFilters
	case cmd.Token == "":
		if err := s.server.hub.MaySubscribe(s.grant, cmd.Channel); err != nil {
			return err
		}
		return s.awaitCluster(r)
	}
	token := cmd.Token
	s.admitToChannel(wire.Subscribe, r.channel, token, func(grant *auth.Grant, err error) {
		if err == nil {
			r.grant, r.ttl = grant, s.ttl(token, grant)
			err = s.awaitCluster(r)
		}
		s.fail(r.id, err)
	})
	return nil
}

// awaitCluster goes on once this node is sure to get the channel's publications
// and knows its members. Stored publications reach every node anyway.
func (s *session) awaitCluster(r *request) error {
	h, name := s.server.hub, shard.Name{Text: r.channel}
	if !h.NeedsSync() || h.Keeps(name) && !h.HasPresence(r.channel) {
		return s.awaitHistory(r)
	}
	release, err := h.Watch(name)
	if err != nil {
		return err
	}
	resume := s.await(wire.Subscribe)
	s.batch.releases = append(s.batch.releases, release)
	h.AfterSync(func() { resume(func() { s.fail(r.id, s.awaitHistory(r)) }) })
	return nil
}

// awaitHistory goes on once this node has all that the client may have missed.
func (s *session) awaitHistory(r *request) error {
	if r.since == nil || !s.server.hub.Keeps(shard.Name{Text: r.channel}) {
		return s.join(r)
	}
	s.withHistory(wire.Subscribe, r.id, func() { s.fail(r.id, s.join(r)) })
	return nil
}

// join subscribes and replies in one turn of the loop, so that no push can come
// before the reply.
func (s *session) join(r *request) (err error) {
	if s.subscribed(r.channel) {
		return errAlreadySubscribed
	}
	result := wire.SubscribeResult{TTL: r.ttl, WasRecovering: r.since != nil}
	if s.server.hub.Keeps(shard.Name{Text: r.channel}) {
		err = s.recover(r, &result)
	} else {
		err = s.server.hub.Subscribe(&s.client, shard.Name{Text: r.channel})
	}
	if err != nil {
		return err
	}
	s.setChannelGrant(r.channel, r.grant)
	s.conn().Send(wire.AppendSubscribeReply(s.scratch(), r.id, result))
	if sub := s.special[r.channel]; r.joinLeave && (sub == nil || sub.next == nil) {
		s.listen(r.channel)
	}
	return nil
}

// listen starts the joins and leaves of a channel with the client's own join.
func (s *session) listen(channel string) {
	if who, ok := s.server.hub.Listen(&s.client, channel); ok {
		s.conn().Send(wire.AppendJoinPush(s.scratch(), []byte(channel), wire.AppendClientInfo(nil, who.ClientInfo())))
	}
}

func (s *session) unsubscribe(channel string) {
	s.forget(channel)
	s.server.hub.Unsubscribe(&s.client, shard.Name{Text: channel})
}

// end unsubscribes on the server's own decision.
func (s *session) end(channel string, code wire.UnsubscribeCode, reason string) {
	s.unsubscribe(channel)
	s.conn().Send(wire.AppendUnsubscribePush(s.scratch(), channel, code, reason))
}

// Subscriptions implements loop.Subscriber.
func (s *session) Subscriptions() []string {
	channels := s.client.Topics()
	for channel, sub := range s.special {
		if sub.next != nil {
			channels = append(channels, channel)
		}
	}
	slices.Sort(channels)
	return channels
}

// EndSubscription implements loop.Subscriber.
func (s *session) EndSubscription(channel string) {
	if s.subscribed(channel) {
		s.end(channel, wire.UnsubscribeByServer, loop.SubscriptionEnded(channel).Error())
	}
}
