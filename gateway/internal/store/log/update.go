package log

import (
	"context"
	"errors"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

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
