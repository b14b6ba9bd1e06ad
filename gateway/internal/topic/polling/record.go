package polling

import (
	"errors"
	"math"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
)

// This file keeps a mailbox's stored record, and which subject may use it. mailbox.op is held.

// access is what tokens have shown about a mailbox.
type access struct {
	subject     string
	admin       bool // the first token was an admin's
	recordBytes int  // on the user's account
	expires     time.Time
	issued      time.Time   // the latest "iat" among the admitted tokens
	info        string      // the newest token's info claim, for presence
	newest      *auth.Grant // the token that info is from; nil until a request shows one
	covering    string      // the last grant that was found to cover the topics, encoded
	latest      *auth.Grant // the last that was admitted
	readerGrant *auth.Grant // of the held request
}

// renew shows a token's info in presence, unless a newer token has been shown.
// An EventSource keeps its first token while the POSTs carry later ones.
func (b *mailbox) renew(grant *auth.Grant) {
	a, h := b.access, b.registry.Hub
	if a.newest != nil && older(grant, a.newest) {
		return
	}
	a.newest = grant
	if a.info != grant.Info() {
		a.info, b.saved = grant.Info(), overdue
		h.IdentifyAs(&b.client, grant.Subject(), grant.Info())
	}
}

// older compares by "iat" and, where that is the same or missing, by "exp".
func older(a, b *auth.Grant) bool {
	return a.IssuedBefore(b) || !b.IssuedBefore(a) && a.Expires().Before(b.Expires())
}

// reportUser tells OnUser that the subscriber has been created or forgotten.
func (b *mailbox) reportUser(connected bool) {
	if o := b.registry; o.OnUser != nil && b.access != nil && b.access.subject != "" {
		o.OnUser(b.access.subject, b.id, connected)
	}
}

// expired reports whether the subscriber's tokens have all run out.
func (b *mailbox) expired() bool { return b.access != nil && b.registry.expired(b.access.expires) }

// expired goes by the store's clock too, since a record that has expired is deleted for all nodes.
func (o *Registry) expired(t time.Time) bool {
	return !t.IsZero() && !time.Now().Before(t) && !o.records.Now().Before(t)
}

// overdue is a value for mailbox.saved. It makes maintain save the record at its next visit.
const overdue = math.MinInt64 / 2

func (b *mailbox) restore(record subscribers.Subscriber) {
	b.id, b.topics, b.revision = record.ID, record.Topics, record.Revision
	if record.Owner != "" || record.Info != "" || !record.Expires.IsZero() {
		b.access = &access{subject: record.Owner, admin: record.Admin, issued: record.Issued, expires: record.Expires, info: record.Info}
	}
}

func (b *mailbox) record() subscribers.Subscriber {
	record := subscribers.Subscriber{ID: b.id, Topics: b.topics, Node: b.registry.node, Revision: b.revision}
	if b.access != nil {
		record.Owner, record.Expires, record.Info = b.access.subject, b.access.expires, b.access.info
		record.Admin, record.Issued = b.access.admin, b.access.issued
	}
	return record
}

// chargeRecord puts the record's size on the user's account. If bounded, it may refuse one that has grown.
func (b *mailbox) chargeRecord(bounded bool) error {
	account := b.client.Account()
	if account == nil {
		return nil
	}
	record := b.record()
	growth := record.Size() - b.access.recordBytes
	if !bounded || growth <= 0 {
		account.Add(limit.PollingRecords, growth)
	} else if err := account.Take(limit.PollingRecords, growth, int(b.registry.Store.MaxBytes)); err != nil {
		return err
	}
	b.access.recordBytes += growth
	return nil
}

// save stores the record. If another node has become the owner, the mailbox goes.
func (b *mailbox) save() error {
	o := b.registry
	if o.Cluster == nil && len(b.topics) == 0 && b.revision == 0 {
		return nil // nothing to restore, and no other node to tell
	}
	ctx, cancel := o.storeCall()
	defer cancel()
	// The revision is not the stored one if the record has expired, or if a write that seemed to fail was stored after all.
	ours := func(stored subscribers.Subscriber) bool { return stored.Node == o.node || o.Cluster == nil }
	revision, err := o.records.PutOver(ctx, b.record(), ours)
	switch {
	case errors.Is(err, store.ErrConflict):
		b.remove()
		return errRetry
	case err != nil:
		return unavailable(err)
	}
	b.revision, b.saved = revision, o.now()
	return nil
}
