package log

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// JetStream reports a message that fails its checksum as not found, and drops such messages when it rebuilds its
// index. The checks here keep either from passing for "never written".

// LastIntact is Last, checked against the stream's index, whose count of the subject's messages it also returns. A
// damaged message can hide behind the one before it, and only that count shows it.
func (st *Stream) LastIntact(ctx context.Context, suffix string) (msg Record, count uint64, err error) {
	for range 2 { // the subject may be deleted between the two requests
		count, err = st.Count(ctx, suffix)
		if err != nil || count == 0 {
			return msg, 0, cmp.Or(err, store.ErrNotFound)
		}
		msg, err = st.Last(ctx, suffix)
		if !errors.Is(err, store.ErrNotFound) {
			return msg, count, err
		}
	}
	return msg, count, fmt.Errorf("%w: a message in stream %s is unreadable", store.ErrDamaged, st.Name)
}
