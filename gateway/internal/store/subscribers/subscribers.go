package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// DefaultSubscriberTTL is how long a subscriber's record outlives its last Put.
	DefaultSubscriberTTL = time.Hour
	// maxSubscribers bounds the server's index, over all nodes.
	maxSubscribers = 1_000_000
)

// Subscriber is what is kept of a polling subscriber. Its strings must be UTF-8.
type Subscriber struct {
	ID string `json:"id"`
	// Owner is the subject of the token that the id belongs to, and Expires is when that token does.
	Owner   string    `json:"owner,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Topics  []string  `json:"topics"`
	// Home is the node that holds the subscriber's mailbox.
	Home uint64 `json:"home,omitempty"`
	// Revision is the stored version that this value was read from or is to replace; 0 stands for none.
	Revision uint64 `json:"-"`
}

// Subscribers is the durable map of polling subscribers, shared by all nodes. Every read sees every earlier write.
//
// A record is JSON on the subject TOKEN.end. What one message cannot hold precedes it, in the same atomic batch, on
// TOKEN.0, TOKEN.1 and so on. Expiry is the stream's maximum age, so that no write can forget to renew it.
type Subscribers struct {
	store  *Store
	stream *stream
	quota  quota
}

// The end message starts with a random tag that identifies the write, and the number of parts before it.
const (
	endSuffix     = ".end"
	tagSize       = 8
	endHeaderSize = tagSize + 4
)

// OpenSubscribers opens the map. A record expires ttl after its last Put; 0 means [DefaultSubscriberTTL]. Nodes share
// one ttl: that of the last to open the map.
func (s *Store) OpenSubscribers(ctx context.Context, ttl time.Duration) (*Subscribers, error) {
	const shortestTTL = 100 * time.Millisecond // JetStream takes no less
	return s.openSubscribers(ctx, max(cmp.Or(ttl, DefaultSubscriberTTL), shortestTTL))
}

// keepTTL opens the map without changing the expiry that the gateways have set, or will.
const keepTTL = 0

func (s *Store) openSubscribers(ctx context.Context, ttl time.Duration) (*Subscribers, error) {
	st, err := s.openStream(ctx, "subscribers", jetstream.StreamConfig{MaxMsgsPerSubject: 1, MaxAge: ttl})
	if err != nil {
		return nil, err
	}
	return &Subscribers{store: s, stream: st, quota: quota{stream: st, maxSubjects: maxSubscribers}}, nil
}

// Get returns the record for id, or [ErrNotFound].
func (m *Subscribers) Get(ctx context.Context, id string) (sub Subscriber, err error) {
	token := nameToken(id)
	err = m.store.retry(ctx, func(ctx context.Context) error {
		for seen := uint64(0); ; {
			end, err := m.stream.last(ctx, token+endSuffix)
			if err != nil {
				return err
			}
			// Parts go missing when the record is replaced or expires between two reads.
			if sub, err = m.assemble(ctx, end); !errors.Is(err, ErrNotFound) || end.seq == seen {
				return err
			}
			seen = end.seq
		}
	})
	return sub, err
}

// assemble reads the parts that precede an end message, and decodes the whole.
func (m *Subscribers) assemble(ctx context.Context, end stored) (Subscriber, error) {
	if len(end.data) < endHeaderSize {
		return Subscriber{}, fmt.Errorf("%w: subscriber record %d is cut short", ErrDamaged, end.seq)
	}
	var text []byte
	for seq := end.seq - uint64(binary.BigEndian.Uint32(end.data[tagSize:])); seq < end.seq; seq++ {
		part, err := m.stream.get(ctx, query{Seq: seq})
		if err != nil {
			return Subscriber{}, err
		}
		text = append(text, part.data...)
	}
	sub := Subscriber{Revision: end.seq}
	if err := json.Unmarshal(append(text, end.data[endHeaderSize:]...), &sub); err != nil {
		return Subscriber{}, fmt.Errorf("%w: subscriber record %d: %w", ErrDamaged, end.seq, err)
	}
	return sub, nil
}

// Put stores sub if the stored revision is sub.Revision, and returns the new one. Otherwise, as also when the record
// has expired meanwhile, it fails with [ErrConflict].
func (m *Subscribers) Put(ctx context.Context, sub Subscriber) (revision uint64, err error) {
	text, err := sub.encode()
	if err != nil {
		return 0, err
	}
	if err := m.stream.checkRoom(len(text)); err != nil {
		return 0, err
	}
	if !m.quota.fresh() {
		if err := m.store.retry(ctx, m.quota.refresh); err != nil {
			return 0, err
		}
	}
	if err := m.quota.take(len(text), sub.Revision == 0); err != nil {
		return 0, err
	}
	token, tag := nameToken(sub.ID), binary.BigEndian.AppendUint64(nil, rand.Uint64())
	repeated := false
	err = m.store.retry(ctx, func(ctx context.Context) (err error) {
		defer func() { repeated = true }()
		revision, err = m.stream.write(ctx, m.split(token, sub.Revision, tag, text)...)
		if !repeated || !errors.Is(err, ErrConflict) {
			return err
		}
		// The write that came first may be this call's own, whose answer was lost.
		switch end, readErr := m.stream.last(ctx, token+endSuffix); {
		case errors.Is(readErr, ErrUnavailable):
			return readErr
		case bytes.HasPrefix(end.data, tag):
			revision = end.seq
			return nil
		}
		return err
	})
	return revision, err
}

func (sub *Subscriber) encode() ([]byte, error) {
	invalid := func(s string) bool { return !utf8.ValidString(s) }
	if invalid(sub.ID) || invalid(sub.Owner) || slices.ContainsFunc(sub.Topics, invalid) {
		return nil, errors.New("a subscriber's id, owner and topics must be UTF-8")
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(sub)
	return text.Bytes(), err
}

func (m *Subscribers) split(token string, revision uint64, tag, text []byte) []*nats.Msg {
	var msgs []*nats.Msg
	for size := m.store.maxPayload(); len(text) > size; text = text[size:] {
		msgs = append(msgs, m.stream.message(token+"."+strconv.Itoa(len(msgs)), text[:size]))
	}
	end := slices.Concat(tag, binary.BigEndian.AppendUint32(nil, uint32(len(msgs))), text)
	return append(msgs, after(revision, m.stream.message(token+endSuffix, end)))
}

// Delete removes the record for id, unless it was put again after the given revision. 0 removes any revision.
func (m *Subscribers) Delete(ctx context.Context, id string, revision uint64) error {
	options := []jetstream.StreamPurgeOpt{jetstream.WithPurgeSubject(m.stream.root + nameToken(id) + ".*")}
	if revision != 0 {
		options = append(options, jetstream.WithPurgeSequence(revision+1))
	}
	return m.store.retry(ctx, func(ctx context.Context) error { return m.stream.js.Purge(ctx, options...) })
}

// Each calls visit for every record, oldest Put first, and stops at its first error. A record that is put meanwhile
// may be visited a second time, but is never missed.
func (m *Subscribers) Each(ctx context.Context, visit func(Subscriber) error) error {
	return m.stream.each(ctx, everything, 1, math.MaxUint64, func(end stored) error {
		if !strings.HasSuffix(end.subject, endSuffix) {
			return nil
		}
		var sub Subscriber
		err := m.store.retry(ctx, func(ctx context.Context) (err error) {
			sub, err = m.assemble(ctx, end)
			return err
		})
		switch {
		case errors.Is(err, ErrNotFound):
			return nil // expired, or replaced by one that is still to come
		case err != nil:
			return err
		}
		return visit(sub)
	})
}
