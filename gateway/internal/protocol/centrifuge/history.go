package centrifuge

import (
	"cmp"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// withHistory calls then once this node has every publication that was
// acknowledged anywhere. If it cannot get them, the command fails.
func (s *session) withHistory(method wire.Method, id uint32, then func()) {
	resume := s.await(method)
	s.server.history.Barrier(func(err error) {
		resume(func() {
			if err != nil {
				s.fail(id, temporary(err))
				return
			}
			then()
		})
	})
}

func (s *session) readHistory(cmd *wire.Command) error {
	srv, id, channel := s.server, cmd.ID, string(cmd.Channel)
	if err := s.mayRead(channel); err != nil || !srv.hub.Keeps(shard.Name{Text: channel}) {
		return cmp.Or(err, error(errNoHistory))
	}
	query := history.Query{Since: (*history.Position)(cmd.Since), Limit: cmd.Limit, Reverse: cmd.Reverse, MaxBytes: srv.limits.PendingBytes.Max / 2}
	reply := func() {
		page := srv.history.Read(channel, query)
		if page.OtherEpoch {
			s.fail(id, errUnrecoverable)
			return
		}
		s.conn().Send(wire.AppendHistoryReply(s.scratch(), id, wire.Position(page.Head), publications(page.Publications)))
	}
	s.withHistory(wire.History, id, func() { s.whenRoom(wire.History, reply) })
	return nil
}

func publications(stored []hub.Publication) []wire.Publication {
	all := make([]wire.Publication, len(stored))
	for i := range stored {
		all[i] = stored[i].Centrifuge()
	}
	return all
}
