package icepeak

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const never = math.MaxInt64

// reusable is a socket that subscribes to paths by message.
type reusable struct {
	subscriber
	subscriptions map[string]*subscription // by path
	weight        int                      // of all of them
	expires       int64                    // when the first of them does

	// handshake has the credentials that stand in for a missing token. It is nil if they cannot.
	handshake *auth.Request
	deadline  *time.Timer // nil once a subscribe has been accepted
	// A client that is waiting for the gateway at its deadline is closed only if it is then refused.
	waiting, overdue bool
}

func (s *Server) acceptReusable(h web.Incoming) {
	c := &reusable{subscriber: s.subscriber(h.Conn), subscriptions: make(map[string]*subscription), expires: never}
	c.handshake = s.Verifier.Keep(h.Credentials())
	h.Accept(s.endpoint, c)
	c.deadline = c.conn.After(s.Deadline, func() {
		c.overdue = true
		c.checkDeadline()
	})
}

func (c *reusable) checkDeadline() {
	if c.deadline != nil && c.overdue && !c.waiting {
		c.conn.Abort("subscription_deadline")
	}
}

func (c *reusable) stopDeadline() {
	if c.deadline != nil {
		c.deadline.Stop()
		c.deadline = nil
	}
}

func (c *reusable) Closed() {
	c.stopDeadline()
	c.stopSending()
	for _, sub := range c.subscriptions {
		c.feed.remove(sub)
	}
}

func (c *reusable) Message(data []byte, binary bool) {
	s := c.feed.server
	request, err := icepeak.ParseRequest(data, binary, s.depth())
	if request.Close != 0 {
		c.conn.Close(loop.Reason{Code: request.Close, Label: "bad_message", Text: s.nameLimit(err).Error()})
		return
	}
	err = cmp.Or(c.conn.Allow(), err)
	if err == nil && request.Type == icepeak.Subscribe { // the count comes first, as it bounds the work of all that follows
		err = s.limits.Subscriptions.Check(len(request.Paths))
	}
	switch {
	case err != nil:
		c.refuse(icepeak.Malformed(request.Type, s.nameLimit(err)))
	case request.Type == icepeak.Unsubscribe:
		c.respond(func() { c.unsubscribe(request.Paths) })
	default:
		c.requestSubscribe(request)
	}
}

func (c *reusable) refuse(reply []byte) { c.respond(func() { c.reply(reply) }) }

func (c *reusable) reply(message []byte) { c.send(c.feed.server.latest.Load(), text(message)) }

// requestSubscribe accepts all of the request's paths or none.
func (c *reusable) requestSubscribe(request icepeak.Request) {
	s := c.feed.server
	credentials := c.handshake.With(request.Token)
	if grant, err := s.Verifier.Admit(credentials); !errors.Is(err, auth.ErrWait) {
		c.authorised(request, grant, err)
		return
	}
	c.waiting = true
	c.hold(true)
	s.Verifier.Await(credentials, func(grant *auth.Grant, err error) {
		c.conn.Post(func() {
			c.waiting = false
			c.hold(false)
			c.authorised(request, grant, err)
			c.checkDeadline()
		})
	})
}

// authorised goes on with a subscribe whose credentials have been judged.
func (c *reusable) authorised(request icepeak.Request, grant *auth.Grant, err error) {
	paths := request.Paths
	if refusal := c.feed.server.refusal(paths, grant, err); refusal != nil {
		c.refuse(refusal)
		return
	}
	if err := c.checkRoom(paths); err != nil {
		c.refuse(icepeak.Malformed(icepeak.Subscribe, err))
		return
	}
	if c.deadline != nil && request.Token != "" { // this client does not rely on its handshake
		c.handshake = nil
	}
	c.stopDeadline()
	c.conn.Identify(grant)
	if !c.conn.Open() {
		return
	}
	expires := int64(never)
	if at := grant.Expires(); !at.IsZero() {
		expires = at.Unix()
	}
	c.respondSynced(func() {
		// Again, as the user is known by this point, and its other connections may have subscribed meanwhile.
		if err := c.checkRoom(paths); err != nil {
			c.reply(icepeak.Malformed(icepeak.Subscribe, err))
			return
		}
		c.subscribe(paths, expires)
	})
}

// refusal returns the reply to a subscribe that is not allowed, or nil.
func (s *Server) refusal(paths []string, grant *auth.Grant, err error) (reply []byte) {
	switch {
	case errors.Is(err, auth.ErrUnavailable):
		return icepeak.Refused(paths, http.StatusServiceUnavailable, err.Error())
	case errors.Is(err, auth.ErrNoToken), errors.Is(err, auth.ErrUnauthenticated):
		reply = icepeak.Refused(paths, http.StatusUnauthorized, icepeak.NoToken)
	case err != nil:
		reply = icepeak.Refused(paths, http.StatusForbidden, err.Error())
	default:
		var outside [][]string
		for _, path := range paths {
			if keys := icepeak.SplitPath(path); !grant.CanRead(keys) {
				outside = append(outside, keys)
			}
		}
		if outside == nil {
			return nil
		}
		reply = icepeak.Unauthorised(paths, outside)
	}
	s.unauthorised.Inc()
	return reply
}

func (c *reusable) checkRoom(paths []string) error {
	added := 0
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		if c.subscriptions[path] == nil {
			added += weigh(icepeak.SplitPath(path))
		}
	}
	s := c.feed.server
	if err := s.limits.Subscriptions.Check(c.weight + added); err != nil || added == 0 {
		return err
	}
	if err := c.conn.CheckSubscriptions(added); err != nil {
		return err
	}
	return s.checkRoom(added)
}

// subscribe also renews: a path that the client already has takes on the new token's expiry.
func (c *reusable) subscribe(paths []string, expires int64) {
	for _, path := range paths {
		sub := c.subscriptions[path]
		if sub == nil {
			sub = &subscription{owner: &c.subscriber, path: path}
			c.feed.add(icepeak.SplitPath(path), sub)
			c.subscriptions[path] = sub
			c.weight += int(sub.weight)
		}
		sub.expires, c.expires = expires, min(c.expires, expires)
	}
	c.updateExpiry()

	latest := c.feed.server.latest.Load()
	reply := []tree.Value{tree.Text(icepeak.SubscribedStart)}
	for i, path := range paths {
		sub := c.subscriptions[path]
		sub.seen, sub.stale = latest.number, false
		reply = append(reply, tree.Text(icepeak.EntryStart(i, path)), sub.watch.valueIn(latest.root), tree.Text(icepeak.EntryEnd))
	}
	for _, sub := range c.stale {
		if sub.watch == nil && c.subscriptions[sub.path] != nil {
			sub.stale = false // the news of its end would now be wrong
		}
	}
	c.pruneStale()
	c.send(latest, append(reply, tree.Text(icepeak.SubscribedEnd))...)
}

func (c *reusable) unsubscribe(paths []string) {
	var ended []string
	for _, path := range paths {
		if sub := c.subscriptions[path]; sub != nil {
			c.remove(sub)
			sub.stale, ended = false, append(ended, path)
		}
	}
	c.pruneStale()
	c.updateExpiry()
	c.reply(icepeak.Unsubscribed(ended))
}

func (c *reusable) remove(sub *subscription) {
	delete(c.subscriptions, sub.path)
	c.feed.remove(sub)
	c.weight -= int(sub.weight)
}

// Subscriptions implements loop.Subscriber.
func (c *reusable) Subscriptions() []string { return slices.Collect(maps.Keys(c.subscriptions)) }

// EndSubscription tells the client as if it had unsubscribed. That message waits in the line of
// updates, since a long one may be half sent.
func (c *reusable) EndSubscription(path string) {
	sub := c.subscriptions[path]
	c.remove(sub)
	if !sub.stale {
		sub.stale, c.stale = true, append(c.stale, sub)
	}
	c.updateExpiry()
	c.Drained()
}

// pruneStale forgets the updates that are no longer owed.
func (c *reusable) pruneStale() {
	c.stale = slices.DeleteFunc(c.stale, func(sub *subscription) bool { return !sub.stale })
}

// updateExpiry has the connection closed when its first subscription expires, which is not before c.expires.
func (c *reusable) updateExpiry() {
	first := int64(never)
	for _, sub := range c.subscriptions {
		first = min(first, sub.expires)
		if first == c.expires {
			break
		}
	}
	var at time.Time
	c.expires = first
	if first != never {
		at = time.Unix(first, 0)
	}
	c.conn.ExpireAt(at)
}
