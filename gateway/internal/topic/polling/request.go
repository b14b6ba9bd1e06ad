package polling

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Caller is who a request is from.
type Caller struct {
	ID string
	// Token is what Grant came from; the owner checks it again if it is another node.
	Token string
	Grant *auth.Grant `json:"-"`
}

// refusal is an error with its HTTP status.
type refusal struct {
	Status int
	Text   string
}

func (e *refusal) Error() string { return e.Text }

func unavailable(err error) error { return &refusal{http.StatusServiceUnavailable, err.Error()} }

// Status returns the HTTP status for one of the registry's errors.
func (o *Registry) Status(err error) int {
	if e, ok := errors.AsType[*refusal](err); ok {
		return e.Status
	}
	return o.Hub.Status(err)
}

var errOtherSubject = &refusal{http.StatusForbidden, "this subscriber_id belongs to another token's subject, or has topics that this token does not allow"}

type operation uint8

const (
	opPost operation = iota
	opRead
	opAttach

	// Between nodes only.
	opWake
	opTake
	opSurrender
)

// request is one operation on a mailbox, as it also travels to the owner.
type request struct {
	Op      operation
	Caller  Caller
	Message []byte
	Order   Order
	After   uint64
	Size    int
	Reader  readerKey

	members jsonscan.Members
	decoded signal.Message
	local   *Reader
}

// repeatable reports whether r may be sent again when its answer was lost.
func (r *request) repeatable() bool { return r.Op == opAttach || r.Op == opRead && r.After != 0 }

// moves reports whether r is a step of a hand-over, each of which may be repeated.
func (r *request) moves() bool { return r.Op == opTake || r.Op == opSurrender }

// Post acts on a signalling message. When it returns, a subscription is stored
// and known to every node.
func (o *Registry) Post(ctx context.Context, caller Caller, message []byte, order Order) error {
	// Refused here, a bad message costs no mailbox.
	r := request{Op: opPost, Caller: caller, Message: message, Order: order}
	err := o.decode(&r)
	if err == nil {
		_, err = o.do(ctx, r)
	}
	return err
}

// Poll returns all that follows the event id after, or for 0 all that is unread.
func (o *Registry) Poll(ctx context.Context, caller Caller, after uint64) (Batch, error) {
	r := request{Op: opRead, Caller: caller, After: after, Size: math.MaxInt}
	all, err := o.do(ctx, r)
	for err == nil && all.More && len(all.Messages) < o.limits.PendingBytes.Max {
		r.After = all.ID
		next, failed := o.do(ctx, r)
		if all.Notice = cmp.Or(all.Notice, next.Notice); failed != nil || next.Messages == nil {
			break // the rest stays unread
		}
		all.Messages[len(all.Messages)-1] = ','
		all.Messages = append(all.Messages, next.Messages[1:]...)
		all.ID, all.More = next.ID, next.More
	}
	return all, err
}

// decode reads and checks the message of an opPost.
func (o *Registry) decode(r *request) (err error) {
	if r.members, err = o.limits.Message(make(jsonscan.Members, 0, 3), r.Message); err != nil {
		return err
	}
	switch r.decoded, err = signal.Decode(r.members); {
	case err != nil:
	case r.decoded.Type == signal.Publish:
		err = o.Hub.MayPublishRoom(r.Caller.Grant, r.decoded.Topic)
	case r.decoded.Type == signal.Subscribe:
		_, err = o.Hub.Rooms(r.Caller.Grant, r.decoded.Topics)
	}
	return err
}

// serve runs a request at the mailbox's owner.
func (b *mailbox) serve(r request) (Batch, error) {
	b.op.Lock()
	defer b.op.Unlock()
	if err := b.admit(r.Caller); err != nil {
		return Batch{}, err
	}
	switch r.Op {
	case opAttach:
		b.setReaderGrant(r.Caller.Grant)
		return Batch{ID: b.attach(r.Reader, r.local)}, nil
	case opRead:
		batch, err := b.read(r.After, r.Size, r.Reader, r.local)
		if err == nil && r.Reader != (readerKey{}) {
			b.setReaderGrant(r.Caller.Grant)
		}
		return batch, err
	case opPost:
		if b.early(r) {
			return Batch{}, errMoved // to be tried again in the same way
		}
		return Batch{}, b.post(r)
	}
	return Batch{}, nil
}

// admit lets in the subject that the mailbox belongs to, whose longest-lived token says when the
// subscriptions end.
func (b *mailbox) admit(c Caller) error {
	b.mu.Lock()
	closed := b.closed
	b.mu.Unlock()
	if !closed && b.expired() {
		b.forget()
		closed = true
	}
	if closed {
		return errMoved
	}
	if c.Grant != nil && c.Token != b.ensureAccess().token {
		if c.Grant.Subject() != b.access.subject || !covers(c.Grant, b.topics) {
			return errOtherSubject
		}
		b.access.token, b.access.latest = c.Token, c.Grant
		if until := c.Grant.Expires(); !b.access.expires.IsZero() && (until.IsZero() || until.After(b.access.expires)) {
			b.access.expires, b.saved = until, overdue
		}
	}
	b.mu.Lock()
	b.touched = b.registry.now()
	b.mu.Unlock()
	return nil
}

func covers(grant *auth.Grant, topics []string) bool {
	return !slices.ContainsFunc(topics, func(topic string) bool { return !grant.CanSubscribe(topic) })
}

func (b *mailbox) post(r request) (err error) {
	o := b.registry
	if err := o.limits.Spend(&b.rate, o.now()); err != nil {
		return err
	}
	switch m := r.decoded; m.Type {
	case signal.Publish:
		err = o.Hub.Publish(hub.FromMembers(nil, m.Topic, r.members, hub.Signals, b.client.ID()), hub.Everywhere)
	case signal.Ping:
		b.Receive(nil)
	case signal.Subscribe:
		err = b.subscribe(m.Topics)
	case signal.Unsubscribe:
		err = b.unsubscribe(m.Topics)
	}
	if o.Hub.Unsynced(&b.client) {
		o.Hub.Sync()
	}
	return err
}

func (b *mailbox) subscribe(topics []string) error {
	added := without(topics, b.topics)
	if len(added) == 0 {
		return nil
	}
	if b.access != nil && !covers(b.access.readerGrant, added) { // a held request reads without showing its token again
		b.attach(nobody, nil)
	}
	if err := b.join(added); err != nil {
		return err
	}
	err := b.setTopics(slices.Concat(b.topics, added))
	if err != nil {
		b.leave(added)
	}
	return err
}

func (b *mailbox) unsubscribe(topics []string) error {
	kept := without(b.topics, topics)
	if len(kept) == len(b.topics) {
		return nil
	}
	err := b.setTopics(kept)
	if err == nil {
		b.leave(topics)
	}
	return err
}

func (b *mailbox) setTopics(topics []string) error {
	before := b.topics
	b.topics = topics
	err := b.save()
	if err != nil {
		b.topics, b.saved = before, overdue // it may have been stored all the same
	}
	return err
}

// join subscribes, and leaves topics with no text of their own to keep.
func (b *mailbox) join(topics []string) error {
	err := b.registry.Hub.Subscribe(&b.client, names(topics)...)
	b.client.Share(topics)
	return err
}

// leave also drops the topics' messages, as the specification asks.
func (b *mailbox) leave(topics []string) {
	left := setOf(topics)
	for _, name := range names(topics) {
		b.registry.Hub.Unsubscribe(&b.client, name)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.discard(func(e entry) bool { return e.Publication != nil && left[string(e.Publication.Topic)] })
}

func setOf(topics []string) map[string]bool {
	set := make(map[string]bool, len(topics))
	for _, topic := range topics {
		set[topic] = true
	}
	return set
}

// without returns the distinct topics that are not among others.
func without(topics, others []string) (rest []string) {
	seen := setOf(others)
	for _, topic := range topics {
		if !seen[topic] {
			rest, seen[topic] = append(rest, topic), true
		}
	}
	return rest
}

func names(topics []string) []shard.Name {
	all := make([]shard.Name, len(topics))
	for i, topic := range topics {
		all[i].Text = topic
	}
	return all
}
