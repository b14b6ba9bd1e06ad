package meta

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	reserveSubject = "reserve."
	// reserveStep is the least reserve, and the least by which it grows.
	reserveStep = 64 << 10
	// reserveAge is how long a node trusts its measurement of the reserve.
	reserveAge = time.Second
)

// reserve is the headroom of an external NATS: messages of zeros in the meta stream, which all nodes share.
//
// NATS does not tell a client how much room is left, so the store takes the room that it may need later. Ordinary
// writes go ahead only while the reserve is whole. A write that must pass purges the reserve when NATS refuses it.
type reserve struct {
	meta *Meta

	mu       sync.Mutex
	held     int
	wanted   int // by the latest ordinary write
	measured time.Time
}

// Keep implements store.Headroom.
func (r *reserve) Keep(ctx context.Context, size, snapshot int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	st, largest := r.meta.stream, r.meta.store.MaxPayload()
	// A server accepts the message that takes it past its limit, so the reserve must also cover one such message.
	r.wanted = reserveStep + min(size, largest) + snapshot
	for r.held < r.wanted || time.Since(r.measured) > reserveAge {
		state, err := st.TryState(ctx)
		if err != nil {
			return err
		}
		r.held, r.measured = int(state.Bytes), time.Now()
		if r.held >= r.wanted {
			break
		}
		// Nodes that fill at once choose the same subject, and all but one fail.
		msg := st.Message(reserveSubject+strconv.FormatUint(state.LastSeq, 10), make([]byte, min(r.wanted-r.held+max(reserveStep, r.wanted/64), largest)))
		if state.LastSeq == 0 { // see readNodeCounter
			msg = st.Message(nodeCounter, []byte("0"))
		}
		if _, err := st.WriteUnchecked(ctx, log.After(0, msg)); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return nil
}

// Use implements store.Headroom. Only NATS knows whether the write fits.
func (*reserve) Use(int) error { return nil }

// Refused implements store.Headroom. A reserve that is far larger than needed is purged even if all is not set.
func (r *reserve) Refused(ctx context.Context, all bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.measured = time.Time{}
	if !all && r.held < 2*(r.wanted+r.meta.store.MaxPayload()) {
		return nil
	}
	r.held = 0
	return r.meta.stream.Purge(ctx, reserveSubject+"*", 0)
}
