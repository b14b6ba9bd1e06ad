package meta

import (
	"context"
	"fmt"
	"strconv"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const nodeCounter = "node"

// NextNodeID returns a number, from 1 up, that no node of this deployment has had or will get. It may skip numbers.
func (m *Meta) NextNodeID(ctx context.Context) (uint64, error) {
	return m.RaiseNodeCounter(ctx, 1)
}

// RaiseNodeCounter adds at least one to the counter, and as much as takes it to floor.
func (m *Meta) RaiseNodeCounter(ctx context.Context, floor uint64) (id uint64, err error) {
	err = m.stream.Update(ctx, func(ctx context.Context) error {
		last, seq, err := m.readNodeCounter(ctx)
		if err != nil {
			return err
		}
		id = max(last+1, floor)
		_, err = m.stream.WriteReserved(ctx, log.After(seq, m.stream.Message(nodeCounter, strconv.AppendUint(nil, id, 10))))
		return err
	})
	return id, err
}

// readNodeCounter relies on the counter being the stream's first message. That tells a new counter from a damaged one,
// which JetStream also reports as not found.
func (m *Meta) readNodeCounter(ctx context.Context) (id, seq uint64, err error) {
	if state, err := m.stream.TryState(ctx); err != nil || state.LastSeq == 0 {
		return 0, 0, err
	}
	msg, err := m.stream.Last(ctx, nodeCounter)
	if log.IgnoreNotFound(err) != nil {
		return 0, 0, err
	}
	id, err = strconv.ParseUint(string(msg.Data), 10, 64)
	if err != nil {
		return 0, 0, fmt.Errorf("%w: the node counter in stream %s is unreadable (found %.20q)", store.ErrDamaged, m.stream.Name, msg.Data)
	}
	return id, msg.Seq, nil
}

// LastNodeID returns the highest number given out so far.
func (m *Meta) LastNodeID(ctx context.Context) (uint64, error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) (uint64, error) {
		id, _, err := m.readNodeCounter(ctx)
		return id, err
	})
}
