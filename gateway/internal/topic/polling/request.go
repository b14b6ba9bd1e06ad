package polling

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Caller is who a request is from.
type Caller struct {
	ID    string
	Grant *auth.Grant
	// Closed, if set, reports whether the client has closed its side. It may block.
	Closed func() bool
	// OnLoop says that the call must not block. Where it would, it returns ErrWouldBlock.
	OnLoop bool
}

// refuse takes only the text of a cause, so that a request that has failed for good is not taken for one to retry.
func refuse(status int, text string) error { return hub.WithStatus(status, errors.New(text)) }

func unavailable(err error) error { return refuse(http.StatusServiceUnavailable, err.Error()) }

var errOtherSubject = refuse(http.StatusForbidden, "this subscriber_id belongs to another token's subject, or has topics that this token does not allow")

type operation uint8

const (
	opPost operation = iota
	opRead
	opAttach

	// Between nodes only.
	opTicket
	opSettle
	opWake
	opTake
	opSurrender
	opYield
)

// request is one operation on a mailbox. The exported fields travel to the owner.
type request struct {
	Op       operation
	ID       string
	Grant    []byte    `json:",omitempty"` // grant, encoded
	Order    Order     `json:",omitempty"`
	After    uint64    `json:",omitempty"`
	Size     int       `json:",omitempty"`
	Receipt  uint64    `json:",omitempty"` // receipt's number
	NoValues bool      `json:",omitempty"` // a read leaves the values of latest topics
	Reader   readerKey // of a held request
	Ticket   ticket
	Move     *move `json:",omitempty"`

	grant      *auth.Grant
	message    []byte
	members    jsonscan.Members
	command    Command
	local      *Reader // that Reader, if it is on this node
	buffer     []byte  // if not nil, a read builds its batch here
	receipt    *receipt
	closed     func() bool
	onLoop     bool
	unchecked  bool // the store could not say who owns the mailbox
	started    time.Duration
	orphanedAt time.Duration // see mayAdopt
}

func (c Caller) request(op operation) request {
	return request{Op: op, ID: c.ID, grant: c.Grant, closed: c.Closed, onLoop: c.OnLoop}
}

// readRequest returns a read whose batch is offered until its receipt is settled.
func (o *Registry) readRequest(caller Caller, after uint64, size int) request {
	r := caller.request(opRead)
	r.After, r.Size, r.Receipt = after, size, rand.Uint64()|1
	r.receipt = &receipt{registry: o, id: caller.ID, number: r.Receipt, owner: o.node}
	return r
}

// Post acts on a signalling message. When it returns, a subscription is stored
// and known to every node.
func (o *Registry) Post(ctx context.Context, caller Caller, message []byte, order Order) error {
	r := caller.request(opPost)
	r.message, r.Order = message, order
	err := o.parse(&r) // first, so that a bad message creates no mailbox
	if err == nil {
		_, err = o.do(ctx, r)
	}
	return err
}

// Poll returns the messages after the event id after, or the unread ones if that is 0.
// It stops at a gap. The messages stay unread unless the batch is confirmed before ctx ends.
func (o *Registry) Poll(ctx context.Context, caller Caller, after uint64) (Batch, error) {
	r := o.readRequest(caller, after, math.MaxInt)
	all, err := o.do(ctx, r)
	if err != nil || all.Empty() {
		return all, err
	}
	for (all.More || all.ValuesWait) && len(all.Messages) < o.limits.PendingBytes.Max {
		r.After = all.ID
		next, failed := o.do(ctx, r)
		if failed != nil || next.Messages == nil || next.Notice != "" {
			break // the rest stays unread
		}
		all.Messages[len(all.Messages)-1] = ','
		all.Messages = append(all.Messages, next.Messages[1:]...)
		all.ID, all.More, all.ValuesWait = next.ID, next.More, next.ValuesWait
	}
	all.receipt = r.receipt
	context.AfterFunc(ctx, func() { r.receipt.settle(0) })
	return all, nil
}

// parse reads and checks the message of an opPost.
func (o *Registry) parse(r *request) (err error) {
	r.members, err = o.limits.Message(make(jsonscan.Members, 0, 3), r.message)
	if err != nil {
		return err
	}
	r.command, err = o.Protocol.Decode(r.members)
	switch {
	case err != nil:
	case r.command.Verb == Publish:
		err = o.Hub.MayPublish(nil, r.grant, r.command.Topic)
	case r.command.Verb == Subscribe:
		err = o.Hub.MaySubscribe(nil, r.grant, hub.Names(r.command.Topics...))
	}
	return err
}

// serve runs a request at the mailbox's owner. ctx ends when its caller gives up.
func (b *mailbox) serve(ctx context.Context, r request) (batch Batch, err error) {
	if r.receipt != nil { // the request came straight to this node
		r.receipt.owner = b.registry.node
	}
	b.op.Lock()
	defer b.op.Unlock()
	if ctx.Err() != nil {
		return batch, errRetry
	}
	if err := b.admit(r.grant); err != nil {
		return batch, err
	}
	if r.Op != opPost || r.command.Verb == Ping {
		b.registry.Hub.Fill(&b.client)
	}
	return b.act(r)
}

// act runs a request that has been admitted. op is held.
func (b *mailbox) act(r request) (batch Batch, err error) {
	if b.early(r) || b.heldBack(&r) {
		return batch, errRetry
	}
	switch {
	case r.Op == opRead:
		batch, err = b.read(&r)
	case b.useTicket(r.Ticket) != nil:
		err = errRetry
	case r.Op == opAttach:
		batch, err = b.attach(&r)
	default:
		err = b.post(r)
	}
	if err == nil && r.Reader != (readerKey{}) && r.grant != nil {
		ensure(&b.access).readerGrant = r.grant
	}
	return batch, err
}

// admit checks that a grant is for the mailbox's subject and covers its topics. The
// subscriptions last until the latest expiry among the admitted tokens.
func (b *mailbox) admit(grant *auth.Grant) error {
	if b.state != stateOpen {
		return errRetry
	}
	if b.expired() {
		b.forget()
		return errRetry
	}
	return b.admitToOpen(grant)
}

// admitToOpen is admit for a mailbox that is open and has not expired. It never blocks.
func (b *mailbox) admitToOpen(grant *auth.Grant) error {
	if grant != nil {
		a := ensure(&b.access)
		if encoded := grant.Encode(); encoded != a.covering {
			if grant.Subject() != a.subject || !covers(grant, b.topics) {
				return errOtherSubject
			}
			a.covering, a.latest = encoded, grant
			b.renew(grant)
		}
		if grant.Issued().After(a.issued) {
			a.issued, b.saved = grant.Issued(), overdue
		}
		if until := grant.Expires(); !a.expires.IsZero() && (until.IsZero() || until.After(a.expires)) {
			a.expires, b.saved = until, overdue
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
	b.client.SetGrant(r.grant)
	switch m := r.command; m.Verb {
	case Publish:
		p := &hub.Publication{Topic: m.Topic, Extra: make([]byte, 0, len(r.message))}
		p.AddFields(r.members, o.Protocol.Own)
		err = b.publish(p)
	case Ping:
		b.Receive(pongMark)
	case Subscribe:
		err = b.subscribe(m.Topics)
	case Unsubscribe:
		err = b.unsubscribe(m.Topics)
	}
	o.Hub.SettleAndWait(&b.client)
	return err
}

// publish blocks only for a topic with a history.
func (b *mailbox) publish(p *hub.Publication) error {
	o := b.registry
	if !o.Hub.RuleOf(p.Topic).Stored() {
		return o.Hub.Publish(&b.client, p, hub.PublishOptions{}, nil)
	}
	ctx, cancel := o.storeCall()
	defer cancel()
	_, err := o.Hub.PublishAndWait(ctx, &b.client, p, hub.PublishOptions{})
	return err
}

func (b *mailbox) subscribe(topics []string) error {
	added := without(topics, b.topics)
	if len(added) == 0 {
		return nil
	}
	if b.access != nil && !covers(b.access.readerGrant, added) { // a held request reads without showing its token again
		b.mu.Lock()
		b.replaceReader(nobody, nil)
		b.mu.Unlock()
	}
	if err := b.join(added, hub.SubscribeOptions{}); err != nil {
		return err
	}
	ctx, cancel := b.registry.storeCall()
	defer cancel()
	err := b.client.AwaitValues(ctx) // so that the next poll has them
	if err == nil {
		err = b.setTopics(slices.Concat(b.topics, added))
	}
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
	if err := b.chargeRecord(true); err != nil {
		b.topics = before
		return err
	}
	err := b.save()
	if err == nil {
		return nil
	}
	b.topics, b.saved = before, overdue // it may have been stored all the same
	if b.state != stateRemoved {
		_ = b.chargeRecord(false) // which cannot fail
	}
	return err
}

// join subscribes, and swaps the strings in topics for the hub's copies to save memory.
// While the mailbox opens, they are those of its stored record.
func (b *mailbox) join(topics []string, options hub.SubscribeOptions) error {
	options.NoSync, options.Restored = true, b.state == stateOpening
	_, err := b.registry.Hub.SubscribeAndWait(b.registry.ctx, &b.client, hub.Names(topics...), options)
	b.client.Share(topics)
	return err
}

// leave also drops the topics' messages, as the specification asks.
func (b *mailbox) leave(topics []string) {
	left := setOf(topics)
	for _, name := range hub.Names(topics...) {
		b.registry.Hub.Unsubscribe(&b.client, name)
	}
	b.registry.Hub.Fill(&b.client)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.discardPublications(func(p *hub.Publication) bool { return left[string(p.Topic)] })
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
