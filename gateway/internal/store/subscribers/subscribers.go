// Package subscribers stores the records of polling subscribers.
package subscribers

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/bytedance/sonic"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// maxSubscribers bounds the server's index, over all nodes.
const maxSubscribers = 1_000_000

// Kind is that of the stream.
const Kind = "subscribers"

// Subscriber is what is kept of a polling subscriber. Its strings must be UTF-8.
type Subscriber struct {
	ID string `json:"id"`
	// Owner is the subject of the token that the id belongs to, and Expires is when that token does.
	Owner   string    `json:"owner,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Topics  []string  `json:"topics"`
	// Issued is the latest "iat" among the tokens that were used with the id.
	Issued time.Time `json:"issued,omitzero"`
	// Admin says that the first token was an admin's, so that the id counts for no user.
	Admin bool `json:"admin,omitempty"`
	// Info is that token's info claim, if topics have presence.
	Info string `json:"info,omitempty"`
	// Node is the node that holds the subscriber's mailbox.
	Node uint64 `json:"home,omitempty"`
	// Revision is the stored version that this value was read from or is to replace; 0 stands for none.
	Revision uint64 `json:"-"`
}

// Map is the durable map of polling subscribers, shared by all nodes.
//
// A record is JSON on the subject TOKEN.end. What one message cannot hold precedes it, in the same atomic batch, on
// TOKEN.0, TOKEN.1 and so on. Expiry is the stream's maximum age, so that no write can forget to renew it.
type Map struct {
	store  *store.Store
	stream *log.Stream
	quota  *log.Quota
}

// The end message starts with a random tag that identifies the write, and the number of parts before it.
const (
	endSuffix     = ".end"
	tagSize       = 8
	endHeaderSize = tagSize + 4
)

// Open opens the map. A record expires ttl after its last Put. Nodes share one ttl: that of the last to open the map.
// 0 leaves it as it is.
func Open(ctx context.Context, s *store.Store, ttl time.Duration) (*Map, error) {
	if ttl > 0 {
		ttl = max(ttl, 100*time.Millisecond) // JetStream takes no less
	}
	st, err := log.Open(ctx, s, Kind, jetstream.StreamConfig{MaxMsgsPerSubject: 1, MaxAge: ttl})
	if err != nil {
		return nil, err
	}
	return &Map{store: s, stream: st, quota: log.NewQuota(st, maxSubscribers, "")}, nil
}

// Now returns the store's time. It does not block.
func (m *Map) Now() time.Time { return m.stream.Now() }

// Empty reports whether the map holds no record.
func (m *Map) Empty(ctx context.Context) (bool, error) {
	state, err := m.stream.State(ctx)
	return state.Msgs == 0, err
}

// Get returns the record for id, or [store.ErrNotFound]. It is never older than a Put that returned before the call.
func (m *Map) Get(ctx context.Context, id string) (Subscriber, error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) (Subscriber, error) {
		for seen := uint64(0); ; {
			end, err := m.stream.CurrentLast(ctx, log.Token(id)+endSuffix)
			if err != nil {
				return Subscriber{}, err
			}
			// Parts go missing when the record is replaced or expires between two reads.
			if sub, err := m.assemble(ctx, end); !errors.Is(err, store.ErrNotFound) || end.Seq == seen {
				return sub, err
			}
			seen = end.Seq
		}
	})
}

// assemble reads the parts that precede an end message, and decodes the whole.
func (m *Map) assemble(ctx context.Context, end log.Record) (Subscriber, error) {
	if len(end.Data) < endHeaderSize {
		return Subscriber{}, fmt.Errorf("%w: subscriber record %d is cut short", store.ErrDamaged, end.Seq)
	}
	var text []byte
	for seq := end.Seq - uint64(binary.BigEndian.Uint32(end.Data[tagSize:])); seq < end.Seq; seq++ {
		part, err := m.stream.Get(ctx, log.Query{Seq: seq})
		if err != nil {
			return Subscriber{}, err
		}
		text = append(text, part.Data...)
	}
	sub := Subscriber{Revision: end.Seq}
	if sonic.ConfigStd.Unmarshal(append(text, end.Data[endHeaderSize:]...), &sub) != nil { // its error would quote the id
		return Subscriber{}, fmt.Errorf("%w: subscriber record %d is unreadable", store.ErrDamaged, end.Seq)
	}
	return sub, nil
}

// Put stores sub if the stored revision is sub.Revision, and returns the new one. Otherwise, as also when the record
// has expired meanwhile, it fails with [store.ErrConflict].
func (m *Map) Put(ctx context.Context, sub Subscriber) (revision uint64, err error) {
	text, err := sub.encode()
	if err != nil {
		return 0, err
	}
	if err := m.quota.Refresh(ctx, m.stream.State); err != nil {
		return 0, err
	}
	if err := m.quota.Take(len(text), sub.Revision == 0); err != nil {
		return 0, err
	}
	token, tag := log.Token(sub.ID), binary.BigEndian.AppendUint64(nil, rand.Uint64())
	record := log.Append{Stream: m.stream, Reserved: sub.Revision != 0} // so that a mailbox can change its owner in a full store
	revision, err = record.Send(ctx, func() []*nats.Msg { return m.split(token, sub.Revision, tag, text) })
	if !errors.Is(err, store.ErrConflict) {
		return revision, err
	}
	// The write that came first may be this call's own: its answer was lost, or a deposed leader answered first.
	end, readErr := store.RetryValue(ctx, m.store, func(ctx context.Context) (log.Record, error) { return m.stream.Last(ctx, token+endSuffix) })
	if bytes.HasPrefix(end.Data, tag) {
		return end.Seq, nil
	}
	return 0, cmp.Or(log.IgnoreNotFound(readErr), err)
}

// PutOver is Put, but after a conflict it tries once more: if the record has expired, or if mayReplace accepts the
// stored one. That may be from a Put that only seemed to fail.
func (m *Map) PutOver(ctx context.Context, sub Subscriber, mayReplace func(stored Subscriber) bool) (revision uint64, err error) {
	revision, err = m.Put(ctx, sub)
	if !errors.Is(err, store.ErrConflict) {
		return revision, err
	}
	stored, getErr := m.Get(ctx, sub.ID)
	if errors.Is(getErr, store.ErrNotFound) || getErr == nil && mayReplace(stored) {
		sub.Revision = stored.Revision
		return m.Put(ctx, sub)
	}
	return 0, errors.Join(err, getErr)
}

// Size returns about how many bytes the record takes in the store.
func (sub *Subscriber) Size() int {
	text, _ := sub.encode() // Put refuses what cannot be encoded
	return log.StoredSize(len(text))
}

func (sub *Subscriber) encode() ([]byte, error) {
	invalid := func(s string) bool { return !utf8.ValidString(s) }
	if invalid(sub.ID) || invalid(sub.Owner) || slices.ContainsFunc(sub.Topics, invalid) {
		return nil, errors.New("a subscriber's id, owner and topics must be UTF-8")
	}
	return sonic.Marshal(sub)
}

func (m *Map) split(token string, revision uint64, tag, text []byte) []*nats.Msg {
	var msgs []*nats.Msg
	for size := m.store.MaxPayload(); len(text) > size; text = text[size:] {
		msgs = append(msgs, m.stream.Message(token+"."+strconv.Itoa(len(msgs)), text[:size]))
	}
	end := slices.Concat(tag, binary.BigEndian.AppendUint32(nil, uint32(len(msgs))), text)
	return append(msgs, log.After(revision, m.stream.Message(token+endSuffix, end)))
}

// Delete removes the record for id, unless it was put again after the given revision. 0 removes any revision.
func (m *Map) Delete(ctx context.Context, id string, revision uint64) error {
	before := revision
	if revision != 0 {
		before++
	}
	return m.store.Retry(ctx, func(ctx context.Context) error { return m.stream.Purge(ctx, log.Token(id)+".*", before) })
}

// Each calls visit for every record, oldest Put first, and stops at its first error. A record that is put meanwhile
// may be visited a second time, but is never missed.
func (m *Map) Each(ctx context.Context, visit func(Subscriber) error) error {
	reading, err := m.stream.All(ctx, func(end log.Record) error {
		if !strings.HasSuffix(end.Subject, endSuffix) {
			return nil
		}
		sub, err := store.RetryValue(ctx, m.store, func(ctx context.Context) (Subscriber, error) { return m.assemble(ctx, end) })
		if err != nil {
			return log.IgnoreNotFound(err) // expired, or replaced by one that is still to come
		}
		return visit(sub)
	})
	if reading.Damage != nil {
		m.store.Logger.Error("polling subscribers have lost their topics", "error", reading.Damage)
	}
	return err
}
