package centrifuge

import (
	"cmp"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

func (s *session) readHistory(cmd *wire.Command) {
	srv, id, channel := s.server, cmd.ID, string(cmd.Channel)
	query := hub.Query{Since: (*hub.Position)(cmd.Since), Limit: cmd.Limit, Reverse: cmd.Reverse, MaxBytes: srv.limits.PendingBytes.Max / 2}
	s.whenRoom(wire.History, func() {
		srv.hub.Read(&s.Client, channel, query, s.waiter(wire.History), func(excerpt hub.Excerpt, err error) {
			if excerpt.OtherEpoch {
				err = hub.ErrUnrecoverable
			}
			if err != nil {
				s.fail(id, err)
				return
			}
			s.sendStored(channel, wire.AppendHistoryReply(s.scratch(), id, wire.Position(excerpt.Head), publications(excerpt.Publications)))
		})
	})
}

// sendStored sends a reply that may hold publications of channel. Whoever wrote one may have no right to read the others.
func (s *session) sendStored(channel string, reply []byte) {
	if conn := s.Conn(); conn.Deflate() && !s.server.verifier.AllMayRead(channel) {
		conn.SendUncompressed(reply)
	} else {
		conn.Send(reply)
	}
}

// readPresence builds its reply off the loop, because a topic may have very many members.
func (s *session) readPresence(cmd *wire.Command) error {
	srv, id, method, channel := s.server, cmd.ID, cmd.Method, string(cmd.Channel)
	if !srv.hub.HasPresence(channel) {
		return cmp.Or(srv.hub.MayRead(&s.Client, channel), error(errNoPresence))
	}
	s.whenRoom(method, func() {
		resume := s.await(method)
		go func() {
			reply, err := s.presenceReply(id, method, channel)
			resume(func() { s.answer(id, reply, err) })
		}()
	})
	return nil
}

// presenceReply blocks while other nodes are asked.
func (s *session) presenceReply(id uint32, method wire.Method, channel string) ([]byte, error) {
	census, err := s.server.hub.Census(&s.Client, channel)
	if err != nil {
		return nil, err
	}
	if method == wire.PresenceStats {
		return wire.AppendPresenceStatsReply(nil, id, len(census.Members), countUsers(census.Members)), nil
	}
	reply := wire.AppendPresenceReply(nil, id, census.Members)
	return reply, s.server.limits.PendingBytes.Check(len(reply))
}

// countUsers counts all anonymous members as one user, as Centrifugo does.
func countUsers(members []hub.Identity) int {
	users := make(map[string]struct{}, len(members))
	for _, who := range members {
		users[who.User] = struct{}{}
	}
	return len(users)
}
