package loop

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Removed is the reason for a connection whose user an operator has disconnected.
var Removed = Reason{1008, "user_removed", "the user was disconnected by the server"}

// SubscriptionEnded is what a client is told when an operator ends one of its subscriptions.
func SubscriptionEnded(topic string) error {
	return fmt.Errorf("the subscription to %q was ended by the server", topic)
}

// Subscriber is a Session whose subscriptions an operator can list and end.
type Subscriber interface {
	// Subscriptions returns the session's topics, queues or paths.
	Subscriptions() []string
	// EndSubscription ends one of them, and tells the client in the protocol's own way.
	EndSubscription(name string)
}

// PatternSubscriber is a Subscriber that may also get a topic through a pattern.
type PatternSubscriber interface {
	// Exclude keeps a topic from the session's patterns, and reports whether any would have got it.
	Exclude(topic string) bool
}

// UserObserver hears of the connections whose token has a subject. Its methods
// run on the connection's loop and must not block.
type UserObserver interface {
	// Revoked reports whether a grant has been revoked since it was admitted.
	Revoked(*auth.Grant) bool
	Connected(User)
	Disconnected(User)
}

// User is one connection of a subject. It is for use on that connection's loop.
type User struct {
	Conn *Conn
	identity
}

// identity is one subject that a connection acts for. The zero value is none.
type identity struct {
	// Grant is the earliest issued of those that the connection has shown for the subject.
	Grant *auth.Grant

	hash   uint32 // of the subject, so that a search reads no other grant
	since  uint32 // Unix time
	serial uint64
	issued int64 // see LastIssued; Unix milliseconds
}

// Number tells the connection from all others of this server's run.
func (u User) Number() uint64 { return u.serial }

// Since returns when the connection was identified.
func (u User) Since() time.Time { return time.Unix(int64(u.since), 0) }

// LastIssued returns the latest "iat" that the connection has shown for the subject.
func (u User) LastIssued() time.Time { return time.UnixMilli(u.issued) }

// Protocol returns the connection's label in metrics.
func (u User) Protocol() string { return u.Conn.endpoint.Protocol }

// Subscriber returns the connection's session, or nil if that has no subscriptions to offer.
func (u User) Subscriber() Subscriber { return u.Conn.Subscriber() }

// Subscriber returns c's session, or nil if that is no Subscriber.
func (c *Conn) Subscriber() Subscriber {
	s, _ := c.session.(Subscriber)
	return s
}

var subjectSeed = maphash.MakeSeed()

func hashSubject(subject string) uint32 { return uint32(maphash.String(subjectSeed, subject)) }

// Identify records that the current session acts for the grant's subject, if it
// has one. It closes the connection if the grant has been revoked meanwhile,
// or if the user has no room for it.
func (c *Conn) Identify(grant *auth.Grant) {
	l, subject := c.loop, grant.Subject()
	if subject == "" || l.server.Users == nil || !c.Open() {
		return
	}
	// A revocation is either seen here, or its search visits this loop afterwards.
	if l.server.Users.Revoked(grant) {
		c.Close(Removed)
		return
	}
	if over, ok := errors.AsType[*limit.Limit](c.Claim(grant)); ok {
		c.Close(Reason{1008, over.Name, over.Error()}) // Claim has counted the refusal
		return
	}
	t, hash := c.openTab(), hashSubject(subject)
	if known := l.findIdentity(t, subject, hash); known != nil {
		if grant.IssuedBefore(known.Grant) {
			known.Grant = grant
		}
		known.issued = max(known.issued, grant.Issued().UnixMilli())
		return
	}
	if most := l.server.Limits.Subscriptions; len(l.further[t]) >= most.Max {
		c.Close(OverLimit(most))
		return
	}
	l.serials++
	added := l.addIdentity(t, subject)
	*added = identity{
		Grant: grant, hash: hash, since: uint32(time.Now().Unix()), issued: grant.Issued().UnixMilli(),
		serial: l.serials*uint64(len(l.server.Loops)) + uint64(l.index),
	}
	l.server.Users.Connected(User{c, *added})
}

func (l *Loop) findIdentity(t *tab, subject string, hash uint32) *identity {
	if t == nil {
		return nil
	}
	if t.first.hash == hash && t.first.Grant != nil && t.first.Grant.Subject() == subject {
		return &t.first
	}
	return l.further[t][subject]
}

func (l *Loop) addIdentity(t *tab, subject string) *identity {
	if t.first.Grant == nil {
		return &t.first
	}
	if l.further[t] == nil {
		l.further[t] = map[string]*identity{}
	}
	l.further[t][subject] = new(identity)
	return l.further[t][subject]
}

// forgetUsers undoes Identify when the session ends.
func (c *Conn) forgetUsers() {
	t := c.tab()
	if t == nil || t.first.Grant == nil {
		return
	}
	observer := c.loop.server.Users // not earlier: while a node starts, the loops may run before it is set
	observer.Disconnected(User{c, t.first})
	for _, other := range c.loop.further[t] {
		observer.Disconnected(User{c, *other})
	}
	t.first = identity{}
	delete(c.loop.further, t)
}

// EachUser calls visit for every connection of a subject, on that connection's
// loop, for one loop after another. It blocks, so no loop may call it. After an
// error, visit may still be called. It may close the connection.
//
// An index by subject would double the memory, so this rare search reads every tab.
func (s *Server) EachUser(ctx context.Context, subject string, visit func(User)) error {
	hash := hashSubject(subject)
	for _, l := range s.Loops {
		if l.stats.conns.Load() == 0 { // as before Start, when no task would run
			continue
		}
		done := make(chan struct{})
		l.Post(Func(func(l *Loop) {
			defer close(done)
			for slot, t := range slices.Backward(l.tabs) { // a closed connection's slot is filled from the end
				if found := l.findIdentity(t, subject, hash); found != nil {
					visit(User{l.conns[slot], *found})
				}
			}
		}), 0)
		select {
		case <-done:
		case <-s.Done():
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
