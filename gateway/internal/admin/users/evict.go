package users

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// evictDelay gives the disconnect command that follows a revocation time to close the user's connections first, so that
// the count in its answer includes them.
const evictDelay = time.Second

type revokedUser struct {
	name string
	due  time.Time
}

// Evict soon closes those of a user's connections whose tokens are revoked. It
// is how a node acts on a revocation whose command it has missed. It never blocks.
func (s *Service) Evict(user string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.revoked = append(s.revoked, revokedUser{user, time.Now().Add(evictDelay)})
	if len(s.revoked) == 1 && s.ctx.Err() == nil {
		s.evictor.Go(s.evictAll)
	}
}

// evictAll runs while users are waiting. Each stays in the queue until it is done.
func (s *Service) evictAll() {
	for more := true; more; {
		s.mu.Lock()
		next := s.revoked[0]
		s.mu.Unlock()
		if !wait.Sleep(s.ctx, time.Until(next.due)) {
			return
		}
		s.contain(func() { s.evict(s.ctx, next.name) })
		s.mu.Lock()
		s.revoked = s.revoked[1:]
		more = len(s.revoked) > 0
		s.mu.Unlock()
	}
}

func (s *Service) evict(ctx context.Context, user string) {
	s.Verifier.Forget(user)
	_ = s.Server.EachUser(ctx, user, func(u loop.User) { // fails only when the node is stopping
		if s.Verifier.Revoked(u.Grant) {
			u.Conn.Close(loop.Removed)
		}
	})
	list, _ := s.Revocations(ctx, false) // it is open, as the user came from it
	if _, revoked := list.RevokedUntil(user); !revoked {
		return // lifted meanwhile
	}
	if mailboxes := s.Mailboxes(ctx); mailboxes != nil {
		mailboxes.Disconnect(user, func(latest *auth.Grant) bool { return latest != nil && !s.Verifier.Revoked(latest) })
	}
}
