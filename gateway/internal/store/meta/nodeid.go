package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

const nodeCounter = "node"

// NextNodeID returns a number, from 1 up, that no node of this deployment has had or will get. It may skip numbers.
func (s *Store) NextNodeID(ctx context.Context) (uint64, error) {
	return s.raiseNodeCounter(ctx, 1)
}

// raiseNodeCounter adds at least one to the counter, and as much as takes it to floor.
func (s *Store) raiseNodeCounter(ctx context.Context, floor uint64) (id uint64, err error) {
	for {
		err = s.retry(ctx, func(ctx context.Context) error {
			last, seq, err := s.readNodeCounter(ctx)
			if err != nil {
				return err
			}
			id = max(last+1, floor)
			_, err = s.meta.write(ctx, after(seq, s.meta.message(nodeCounter, strconv.AppendUint(nil, id, 10))))
			return err
		})
		if !errors.Is(err, ErrConflict) {
			return id, err
		}
	}
}

func (s *Store) readNodeCounter(ctx context.Context) (id, seq uint64, err error) {
	msg, err := s.meta.last(ctx, nodeCounter)
	if errors.Is(err, ErrNotFound) {
		return 0, 0, s.checkNeverCounted(ctx)
	}
	if err != nil {
		return 0, 0, err
	}
	if id, err = strconv.ParseUint(string(msg.data), 10, 64); err != nil {
		return 0, 0, fmt.Errorf("%w: the node counter reads %.20q", ErrDamaged, msg.data)
	}
	return id, msg.seq, nil
}

// checkNeverCounted tells a new counter from a damaged one, which JetStream also reports as not found.
func (s *Store) checkNeverCounted(ctx context.Context) error {
	state, err := s.meta.state(ctx)
	if err != nil || state.LastSeq == 0 {
		return err
	}
	// Another node may have just counted, and then the caller's compare-and-set fails.
	if _, err = s.meta.last(ctx, nodeCounter); errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: the node counter in stream %s is unreadable", ErrDamaged, s.meta.name)
	}
	return err
}
