package polling

import (
	"errors"
	"math"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// What the store has of a mailbox, and whose it is. box.op is held.

// owner is what tokens have shown about a mailbox.
type owner struct {
	subject     string
	expires     time.Time
	token       string      // the last that was found to cover the topics
	readerGrant *auth.Grant // of the held request
}

// owned returns b's owner, to change.
func (b *box) owned() *owner {
	if b.owner == nil {
		b.owner = new(owner)
	}
	return b.owner
}

func (b *box) setReaderGrant(grant *auth.Grant) {
	if grant != nil {
		b.owned().readerGrant = grant
	}
}

// expired reports whether the owner's tokens have all run out.
func (b *box) expired() bool { return b.owner != nil && expired(b.owner.expires) }

func expired(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }

// overdue is a box.saved that has housekeeping save the record at its next visit.
const overdue = math.MinInt64 / 2

func (b *box) restore(record store.Subscriber) {
	b.id, b.topics, b.revision = record.ID, record.Topics, record.Revision
	if record.Owner != "" || !record.Expires.IsZero() {
		b.owner = &owner{subject: record.Owner, expires: record.Expires}
	}
}

func (b *box) record() store.Subscriber {
	record := store.Subscriber{ID: b.id, Topics: b.topics, Home: b.office.node, Revision: b.revision}
	if b.owner != nil {
		record.Owner, record.Expires = b.owner.subject, b.owner.expires
	}
	return record
}

// save stores the record. If another node has become the home, the mailbox goes.
func (b *box) save() error {
	o := b.office
	if o.Cluster == nil && len(b.topics) == 0 && b.revision == 0 {
		return nil // nothing to restore, and no other node to tell
	}
	ctx, cancel := o.storeCall()
	defer cancel()
	revision, err := o.records.Put(ctx, b.record())
	if errors.Is(err, store.ErrConflict) {
		// The record has expired, or a Put that seemed to fail was stored after all.
		current, getErr := o.records.Get(ctx, b.id)
		if errors.Is(getErr, store.ErrNotFound) || getErr == nil && (current.Home == o.node || o.Cluster == nil) {
			b.revision = current.Revision
			revision, err = o.records.Put(ctx, b.record())
		}
	}
	switch {
	case errors.Is(err, store.ErrConflict):
		b.remove()
		return errMoved
	case err != nil:
		return unavailable(err)
	}
	b.revision, b.saved = revision, o.now()
	return nil
}
