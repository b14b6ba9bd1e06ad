package icepeak

import (
	"errors"
	"math"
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
	deadline      *time.Timer              // nil once a subscribe has been accepted
}

func (s *Server) acceptReusable(h web.Handshake) {
	c := &reusable{subscriber: s.subscriber(h.Conn), subscriptions: make(map[string]*subscription), expires: never}
	if h.Accept(s.endpoint, c) {
		c.deadline = c.conn.After(s.Deadline, func() {
			if c.deadline != nil {
				c.conn.Abort("subscription_deadline")
			}
		})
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
	if fatal, ok := errors.AsType[*icepeak.CloseError](err); ok {
		c.conn.Close(loop.Reason{Code: fatal.Code, Label: "bad_message", Text: s.nameLimit(err).Error()})
		return
	}
	if tooFast := c.conn.Allow(); tooFast != nil {
		err = tooFast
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
	s, paths := c.feed.server, request.Paths
	// The count comes first, as it bounds the work of all that follows.
	if err := s.limits.Subscriptions.Check(len(paths)); err != nil {
		c.refuse(icepeak.Malformed(icepeak.Subscribe, err))
		return
	}
	grant, refusal := s.authorise(request)
	if refusal != nil {
		s.unauthorised.Inc()
		c.refuse(refusal)
		return
	}
	if err := c.checkRoom(paths); err != nil {
		c.refuse(icepeak.Malformed(icepeak.Subscribe, err))
		return
	}
	c.stopDeadline()
	expires := int64(never)
	if at := grant.Expires(); !at.IsZero() {
		expires = at.Unix()
	}
	c.respondSynced(func() { c.subscribe(paths, expires) })
}

func (s *Server) authorise(request icepeak.Request) (_ *auth.Grant, refusal []byte) {
	grant, err := s.Verifier.Verify(request.Token)
	if errors.Is(err, auth.ErrNoToken) {
		return nil, icepeak.NoToken(request.Paths)
	} else if err != nil {
		return nil, icepeak.BadToken(request.Paths, err)
	}
	var outside [][]string
	for _, path := range request.Paths {
		if keys := icepeak.SplitPath(path); !grant.CanRead(keys) {
			outside = append(outside, keys)
		}
	}
	if outside != nil {
		return nil, icepeak.Unauthorised(request.Paths, outside)
	}
	return grant, nil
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
		reply = append(reply, text(icepeak.AppendEntryStart(nil, i, path)), sub.watch.valueIn(latest.root), tree.Text(icepeak.EntryEnd))
	}
	c.pruneStale()
	c.send(latest, append(reply, tree.Text(icepeak.SubscribedEnd))...)
}

func (c *reusable) unsubscribe(paths []string) {
	var ended []string
	for _, path := range paths {
		if sub := c.subscriptions[path]; sub != nil {
			delete(c.subscriptions, path)
			c.feed.remove(sub)
			c.weight -= int(sub.weight)
			sub.stale, ended = false, append(ended, path)
		}
	}
	c.pruneStale()
	c.updateExpiry()
	c.reply(icepeak.Unsubscribed(ended))
}

// pruneStale forgets the updates that are no longer owed.
func (c *reusable) pruneStale() {
	c.stale = slices.DeleteFunc(c.stale, func(sub *subscription) bool { return !sub.stale })
}

// updateExpiry has the connection closed when its first subscription expires, which is not before c.expires.
func (c *reusable) updateExpiry() {
	first := int64(never)
	for _, sub := range c.subscriptions {
		if first = min(first, sub.expires); first == c.expires {
			break
		}
	}
	var at time.Time
	if c.expires = first; first != never {
		at = time.Unix(first, 0)
	}
	c.conn.ExpireAt(at)
}
