package centrifuge

import (
	"cmp"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// pageBytes is about the most that a recovering client is sent at a time.
const pageBytes = 256 << 10

// withHistory calls reply once this node has every publication that was
// acknowledged anywhere, and the socket has room. It answers reply's error.
func (s *session) withHistory(method wire.Method, id uint32, reply func() error) {
	resume := s.await(method)
	s.server.history.Barrier(func(err error) {
		resume(func() {
			if err != nil {
				s.fail(id, temporary(err))
				return
			}
			s.whenRoom(method, func() { s.fail(id, reply()) })
		})
	})
}

// resume returns the next page of what the client has missed. With the last page
// it subscribes, so that live publications follow with no gap or repeat. If
// something is missing and the client must have all, it fails instead.
func (s *session) resume(channel string, from *history.Position, mustHaveAll bool) (history.Page, error) {
	srv := s.server
	if mustHaveAll && !srv.history.Read(channel, history.Query{Since: from}).Complete {
		return history.Page{}, errUnrecoverable
	}
	page, err := srv.history.Resume(channel, from, min(pageBytes, srv.limits.PendingBytes.Max/4), func() error {
		return srv.hub.Subscribe(&s.client, shard.Name{Text: channel})
	})
	if err == nil && mustHaveAll && !page.Complete { // trimmed since the check above
		s.unsubscribe(channel)
		err = errUnrecoverable
	}
	return page, err
}

// recover subscribes to a channel with a history. What the client has missed goes
// in the reply, and what does not fit there is left to catchUp.
func (s *session) recover(r *request, result *wire.SubscribeResult) error {
	if err := s.server.limits.Subscriptions.Check(len(s.special) + 1); err != nil {
		return err
	}
	page, err := s.resume(r.channel, r.since, r.since != nil && r.rejectUnrecovered)
	if err != nil {
		return err
	}
	result.Position = (*wire.Position)(&page.Head)
	if result.Recovered = r.since != nil && page.Complete; !result.Recovered {
		return nil
	}
	// The client moves on from its own offset as it reads the publications.
	result.Position.Offset, result.Publications = r.since.Offset, publications(page.Publications)
	if page.More {
		sub := s.specialOf(r.channel)
		sub.next, sub.joinLeave = new(page.Next), r.joinLeave
	}
	return nil
}

// catchUp pushes missed publications for as long as the socket takes them.
func (s *session) catchUp() {
	for channel, sub := range s.special {
		s.catchUpOn(channel, sub)
	}
}

func (s *session) catchUpOn(channel string, sub *subscription) {
	conn := s.conn()
	for sub.next != nil && !conn.Congested() {
		page, err := s.resume(channel, sub.next, true)
		if err != nil {
			s.end(channel, wire.UnsubscribeInsufficientState, err.Error())
			return
		}
		for i := range page.Publications {
			conn.Send(page.Publications[i].Append(s.scratch(), hub.Centrifuge))
		}
		if *sub.next = page.Next; page.More {
			continue
		}
		if sub.next = nil; sub.grant == nil {
			s.forget(channel)
		}
		if sub.joinLeave {
			s.listen(channel)
		}
	}
}

func (s *session) readHistory(cmd *wire.Command) error {
	srv, id, channel := s.server, cmd.ID, string(cmd.Channel)
	if err := s.mayRead(channel); err != nil || !srv.hub.Keeps(shard.Name{Text: channel}) {
		return cmp.Or(err, error(errNoHistory))
	}
	query := history.Query{Since: (*history.Position)(cmd.Since), Limit: cmd.Limit, Reverse: cmd.Reverse, MaxBytes: srv.limits.PendingBytes.Max / 2}
	s.withHistory(wire.History, id, func() error {
		page := srv.history.Read(channel, query)
		if page.OtherEpoch {
			return errUnrecoverable
		}
		s.conn().Send(wire.AppendHistoryReply(s.scratch(), id, wire.Position(page.Head), publications(page.Publications)))
		return nil
	})
	return nil
}

func publications(stored []hub.Publication) []wire.Publication {
	all := make([]wire.Publication, len(stored))
	for i := range stored {
		all[i] = stored[i].Centrifuge()
	}
	return all
}
