package revocations

import (
	"fmt"
	"time"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Revocation refuses a user's tokens that were issued up to Before, until Expires.
type Revocation = backup.Revocation

// lifted returns the record that ends a user's revocation.
func lifted(user string) Revocation { return Revocation{User: user, Expires: time.Unix(1, 0).UTC()} }

func same(a, b Revocation) bool { return a.Before.Equal(b.Before) && a.Expires.Equal(b.Expires) }

// widest returns a revocation that refuses all that a or b does, for as long as either.
func widest(a, b Revocation) Revocation {
	if b.Before.After(a.Before) {
		a.Before = b.Before
	}
	if b.Expires.IsZero() || !a.Expires.IsZero() && b.Expires.After(a.Expires) {
		a.Expires = b.Expires
	}
	return a
}

// entry is a user's last record in the main stream. The copy holds it in this form. The zero entry stands for none.
type entry struct {
	Revocation
	// Seq and Stored are the record's place in the main stream, and the time that NATS gave it.
	Seq    uint64    `json:"seq"`
	Stored time.Time `json:"stored"`

	// revision is the record's sequence in the stream that it was read from.
	revision uint64
	// readAt is when this node read it.
	readAt time.Time
}

func (e entry) active(now time.Time) bool {
	return e.User != "" && (e.Expires.IsZero() || now.Before(e.Expires))
}

// outlived reports whether this node has known e for all the time that it had left when it was stored. No setting of a
// clock can make that true early.
func (e entry) outlived() bool { return time.Since(e.readAt) >= e.Expires.Sub(e.Stored) }

func (e entry) is(other entry) bool { return e.Seq == other.Seq && e.Stored.Equal(other.Stored) }

// precedes reports whether e was surely written before other. Neither measure is enough alone: a stream that has lost
// its end gives sequences out again, and a clock can go back.
func (e entry) precedes(other entry) bool { return e.Seq < other.Seq && e.Stored.Before(other.Stored) }

// latest returns a user's entry in the main stream, unless that has lost a later one that the copy has.
func latest(main, copied entry) entry {
	if main.precedes(copied) {
		return copied
	}
	return main
}

func (st stream) decode(record log.Record) (entry, error) {
	e := entry{revision: record.Seq, readAt: time.Now()}
	err := sonic.ConfigStd.Unmarshal(record.Data, &e)
	if err != nil || record.Subject != st.Root+log.Token(e.User) {
		return entry{}, fmt.Errorf("%w: record %d of stream %s is no revocation", store.ErrDamaged, record.Seq, st.Name)
	}
	if st.Kind == mainKind {
		e.Seq, e.Stored = record.Seq, record.Time
	}
	return e, nil
}

func (st stream) encode(e entry) ([]byte, error) {
	if st.Kind == mainKind {
		return sonic.ConfigStd.Marshal(e.Revocation)
	}
	return sonic.ConfigStd.Marshal(e)
}
