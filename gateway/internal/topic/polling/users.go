package polling

import (
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Subscriber describes a mailbox.
type Subscriber struct {
	ID     string
	Topics []string
	// LastIssued is the latest "iat" among the tokens that it has admitted.
	LastIssued time.Time
}

// SubscribersOf lists a subject's mailboxes on this node.
func (o *Registry) SubscribersOf(subject string) (found []Subscriber) {
	o.eachOf(subject, func(b *mailbox) {
		found = append(found, Subscriber{b.id, slices.Clone(b.topics), b.access.issued})
	})
	return found
}

// Disconnect forgets a subject's mailboxes on this node, and returns how many.
// spare, if not nil, keeps a mailbox by the last grant that it admitted. That
// grant is nil if no request has come since the mailbox was opened here.
func (o *Registry) Disconnect(subject string, spare func(latest *auth.Grant) bool) (count int) {
	o.eachOf(subject, func(b *mailbox) {
		if spare == nil || !spare(b.access.latest) {
			b.forget()
			count++
		}
	})
	return count
}

// EndSubscription takes a topic from a subject's mailboxes on this node, tells
// their readers, and returns how many had it.
func (o *Registry) EndSubscription(subject, topic string) (count int) {
	o.eachOf(subject, func(b *mailbox) {
		if slices.Contains(b.topics, topic) && b.unsubscribe([]string{topic}) == nil {
			b.notify(loop.SubscriptionEnded(topic).Error())
			count++
		}
	})
	return count
}

// eachOf calls visit, with op held, for each mailbox of a subject.
func (o *Registry) eachOf(subject string, visit func(*mailbox)) {
	for _, b := range o.all() {
		b.op.Lock()
		if b.access != nil && b.access.subject == subject && b.state != stateRemoved {
			visit(b)
		}
		b.op.Unlock()
	}
}
