package users

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// coverTimeout leaves a node time to close the connections, and to answer, when the store does not.
const coverTimeout = 4 * time.Second

var errUncovered = errors.New(`a node could not extend it to a token whose "iat" is ahead; try again`)

// disconnect ends a user's connections on this node. After a revocation it first makes that cover their tokens, whose
// issuer's clock may be ahead, so that none of them can come straight back.
func (s *Service) disconnect(ctx context.Context, c command) (o outcome, err error) {
	s.Verifier.Forget(c.User)
	if c.Revision != 0 {
		issued, err := s.eachConnection(ctx, c.User, func(loop.User) {})
		if err != nil {
			return o, err
		}
		s.cover(ctx, c, issued, &o)
	}
	closed := 0
	issued, err := s.eachConnection(ctx, c.User, func(u loop.User) {
		if !readsMailbox(u) {
			closed++
		}
		u.Conn.Close(loop.Removed)
	})
	if err != nil {
		return o, err
	}
	o.Count = closed
	if mailboxes := s.Mailboxes(ctx); mailboxes != nil {
		o.Count += mailboxes.Disconnect(c.User, nil)
	}
	if c.Revision != 0 && !o.Uncovered { // for a token that was shown meanwhile
		s.cover(ctx, c, issued, &o)
	}
	return o, nil
}

// eachConnection visits a user's connections, and returns the latest "iat" that they or the user's polling subscribers
// have shown.
func (s *Service) eachConnection(ctx context.Context, user string, visit func(loop.User)) (time.Time, error) {
	issued := []time.Time{{}}
	err := s.Server.EachUser(ctx, user, func(u loop.User) {
		issued = append(issued, u.LastIssued())
		visit(u)
	})
	if err != nil {
		return time.Time{}, err // a loop may still be writing to issued
	}
	if mailboxes := s.Mailboxes(ctx); mailboxes != nil {
		for _, subscriber := range mailboxes.SubscribersOf(user) {
			issued = append(issued, subscriber.LastIssued)
		}
	}
	return slices.MaxFunc(issued, time.Time.Compare), nil
}

// cover widens the command's revocation to a token that was issued at the given time, and notes that in o.
func (s *Service) cover(ctx context.Context, c command, issued time.Time, o *outcome) {
	list, _ := s.Revocations(ctx, false)
	if list == nil { // this node is starting, and has no connections yet
		return
	}
	if until, _ := list.RevokedUntil(c.User); !issued.After(until) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, coverTimeout)
	defer cancel()
	revision, err := list.Extend(ctx, c.User, issued)
	if err != nil {
		s.Server.Log.Warn("cannot extend a revocation to a connection's token", "user", c.User, "cause", err)
	}
	o.Revision, o.Uncovered = max(o.Revision, revision), err != nil
}
