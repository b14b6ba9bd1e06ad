package centrifuge

import (
	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// mayRead allows a channel's history and presence to whoever may subscribe to it.
func (s *session) mayRead(channel string) error {
	if s.subscribed(channel) { // perhaps by the subscription's own token
		return nil
	}
	return s.server.hub.MaySubscribe(s.grant, []byte(channel))
}

// readPresence builds its reply off the loop, because a topic may have very many members.
func (s *session) readPresence(cmd *wire.Command) error {
	srv, id, method, channel := s.server, cmd.ID, cmd.Method, string(cmd.Channel)
	if err := s.mayRead(channel); err != nil {
		return err
	}
	if !srv.hub.HasPresence(channel) {
		return errNoPresence
	}
	s.whenRoom(method, func() {
		resume := s.await(method)
		go func() {
			reply, err := srv.presenceReply(id, method, channel)
			resume(func() {
				s.fail(id, err)
				if err == nil {
					s.conn().Send(reply)
				}
			})
		}()
	})
	return nil
}

// presenceReply blocks while other nodes are asked.
func (srv *Server) presenceReply(id uint32, method wire.Method, channel string) ([]byte, error) {
	census, err := srv.hub.Census(channel)
	if err != nil {
		return nil, err
	}
	if method == wire.PresenceStats {
		return wire.AppendPresenceStatsReply(nil, id, len(census.Members), countUsers(census.Members)), nil
	}
	members := make([]wire.ClientInfo, len(census.Members))
	for i, who := range census.Members {
		members[i] = who.ClientInfo()
	}
	reply := wire.AppendPresenceReply(nil, id, members)
	return reply, srv.limits.PendingBytes.Check(len(reply))
}

// countUsers counts all anonymous members as one user, as Centrifugo does.
func countUsers(members []hub.Identity) int {
	users := make(map[string]struct{}, len(members))
	for _, who := range members {
		users[who.User] = struct{}{}
	}
	return len(users)
}
