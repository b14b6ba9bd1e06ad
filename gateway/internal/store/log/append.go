package log

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// AnnouncementDelay is how long a writer waits for its own record to be announced, before it fetches the record.
const AnnouncementDelay = 50 * time.Millisecond

// ErrUnconfirmed is for a write that may or may not have been stored, although NATS answers.
var ErrUnconfirmed = fmt.Errorf("%w: NATS did not say whether it stored the write", store.ErrUnavailable)

// Append is one record on its way into a stream. It may be stored twice unless it has a condition.
type Append struct {
	Stream *Stream
	// Reserved lets it use the headroom, as [Stream.WriteReserved] does.
	Reserved bool

	unanswered bool // an attempt got no answer, so the record may be stored
}

// Send writes the record, with retries, and returns its last sequence. Each attempt makes its messages anew, since
// NATS's limit on a message may have changed. After a conflict, Send may be called again under another condition.
func (a *Append) Send(ctx context.Context, messages func() []*nats.Msg) (uint64, error) {
	write := a.Stream.Write
	if a.Reserved {
		write = a.Stream.WriteReserved
	}
	seq, err := store.RetryValue(ctx, a.Stream.store, func(ctx context.Context) (uint64, error) {
		seq, err := write(ctx, messages()...)
		a.unanswered = a.unanswered || store.Unanswered(err)
		return seq, err
	})
	if err != nil && a.unanswered && !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrUnavailable) {
		return 0, ErrUnconfirmed // any other error would say that nothing was stored
	}
	return seq, err
}

// After makes msg a compare-and-set: it is stored only if its subject's last message has sequence seq, 0 for none.
func After(seq uint64, msg *nats.Msg) *nats.Msg {
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(seq, 10))
	return msg
}

// Update runs an attempt that reads, decides and writes by compare-and-set, until no other write overtakes it. Other
// failures are retried as in [store.Store.Retry]. An attempt may find its own earlier write, whose answer was lost.
func (st *Stream) Update(ctx context.Context, attempt func(context.Context) error) error {
	for {
		if err := st.store.Retry(ctx, attempt); !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

// IgnoreNotFound is for a read whose zero result stands for a record that has not been written.
func IgnoreNotFound(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}
