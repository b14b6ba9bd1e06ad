package log

import (
	"context"
	"fmt"
	"math"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Reading is the outcome of [Stream.All].
type Reading struct {
	// End is a sequence up to which no change was missed.
	End uint64
	// Damage says that some records were unreadable. It can be told only of a stream that did not change meanwhile.
	Damage error
}

// All calls visit for every message, in order, and stops at its first error. It reads on past End, and so finds a
// message that is replaced meanwhile.
func (st *Stream) All(ctx context.Context, visit func(Record) error) (Reading, error) {
	before, err := st.CurrentState(ctx)
	if err != nil {
		return Reading{}, err
	}
	var count uint64
	err = st.Each(ctx, Everything, 1, math.MaxUint64, func(r Record) error {
		count++
		return visit(r)
	})
	if err != nil || count >= before.Msgs {
		return Reading{End: before.LastSeq}, err
	}
	// JetStream passes over a message that fails its checksum, and only its own count shows that.
	reading := Reading{End: before.LastSeq}
	after, err := st.CurrentState(ctx)
	if after.LastSeq == before.LastSeq && after.Msgs == before.Msgs {
		reading.Damage = fmt.Errorf("%w: %d of the %d records in stream %s cannot be read", store.ErrDamaged, after.Msgs-count, after.Msgs, st.Name)
	}
	return reading, err
}
