package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// ErrTooLarge is for a publication that the history could never hold.
var ErrTooLarge = errors.New("the publication is too large for the history")

// Publication is what Append stores. The history keeps Data.
type Publication struct {
	Data      []byte
	Retention Retention // unless the rules give another when it is written
	Owner     Owner
	// If Keyed is set, it is not stored while Key is remembered. Checksum stands for the content, which a retry must repeat.
	Keyed    bool
	Key      Key
	Checksum uint32
	// Term, if it is not 0, must be that of the last Fence when the publication reaches the log.
	Term uint64
}

// Cost returns the most that storing a publication adds to what its owner holds.
func (pub *Publication) Cost(topic []byte) int {
	return len(pub.Data) + entryOverhead + len(topic) + topicOverhead
}

// Append stores a publication. A topic's changes take effect in the order of the calls, and those that wait together
// share one write.
//
// Unless Append returns an error, done is called once: by Appended.Finish, or else with a repeat or a failure. done must
// not block. A publication that fails with store.ErrUnavailable may still be stored, but not after a later one.
func (p *Partition) Append(topic []byte, pub Publication, done func(Result, error)) error {
	if err := p.checkSize(topic, &pub); err != nil {
		return err
	}
	return p.writer.queue.add(topic, queuedChange{Publication: pub, done: done})
}

// Check returns the error that Append would meet, as far as this node knows now. It stores nothing.
func (p *Partition) Check(ctx context.Context, topic []byte, pub Publication) error {
	if err := p.checkSize(topic, &pub); err != nil {
		return err
	}
	if pub.Keyed && p.keyIsTaken(&pub) {
		return ErrKeyReused
	}
	if s := p.history.store; s.Full() { // or it was, so look again
		_, err := s.Grow(ctx, len(pub.Data), func() (uint64, error) { return 0, nil })
		return err
	}
	return nil
}

func (p *Partition) checkSize(topic []byte, pub *Publication) error {
	// A move must fit in a directory too.
	const maxName = maxDirectory / 2
	if len(topic) > maxName {
		return fmt.Errorf("%w: its topic's name may take %d bytes", ErrTooLarge, maxName)
	}
	limit := int(p.writer.maxPayload.Load()) - inHeader(headerSize+len(topic)+changeSize+keyedSize) - entryOverhead
	if len(pub.Data) > limit {
		return fmt.Errorf("%w: NATS's max_payload leaves room for %d bytes", ErrTooLarge, limit)
	}
	return nil
}

func (p *Partition) keyIsTaken(pub *Publication) (taken bool) {
	now := p.now()
	p.view(func(s *state) {
		first := s.keys[pub.Key]
		taken = first != nil && first.Checksum != pub.Checksum && first.Expires > now
	})
	return taken
}

// Clear drops a topic's publications. Its numbering goes on.
func (p *Partition) Clear(ctx context.Context, topic []byte) error {
	_, err := p.submit(ctx, topic, change{kind: kindClear, topic: topic})
	return err
}

// Remove takes out one publication, and leaves no gap.
func (p *Partition) Remove(ctx context.Context, topic []byte, offset uint64) error {
	_, err := p.submit(ctx, topic, change{kind: kindRemove, topic: topic, offset: offset})
	return err
}

// commit makes changes that no client waits for, in order.
func (p *Partition) commit(ctx context.Context, changes ...change) error {
	const atOnce = 4096
	for some := range slices.Chunk(changes, atOnce) {
		if _, err := p.submit(ctx, []byte(keeperLane), some...); err != nil {
			return err
		}
	}
	return nil
}

// submit returns the first error of any change, or else the record that holds the last.
func (p *Partition) submit(ctx context.Context, lane []byte, changes ...change) (seq uint64, err error) {
	results := make(chan error, len(changes))
	var last uint64 // written before the result is sent
	done := func(result Result, err error) {
		last = result.Offset
		results <- err
	}
	for i := range changes {
		queued := queuedChange{encoded: changes[i].appendTo(nil), padded: changes[i].padded, done: done}
		if err := p.writer.queue.add(lane, queued); err != nil {
			return 0, err
		}
	}
	for range changes {
		if err := await(ctx, results); err != nil {
			return 0, err
		}
	}
	return last, nil
}
