package store

import (
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	// quotaAge is how old the stream's measured size may be. In that time other nodes can overshoot a limit.
	quotaAge = time.Second
	// messageOverhead is about what JetStream stores besides the data: subject, headers and checksum.
	messageOverhead = 200
)

// quota bounds a stream's size and number of subjects. JetStream's own max_bytes would reserve its whole amount up
// front, which a server with a smaller disk refuses, and there is no such limit for subjects.
type quota struct {
	stream      *stream
	flag        string // that sets maxSubjects, as an error names it
	maxSubjects int

	mu       sync.Mutex
	measured time.Time
	bytes    int64
	subjects int
}

func (q *quota) fresh() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return time.Since(q.measured) < quotaAge
}

// refresh measures the stream if the last measurement is old, and refuses one that has lost messages.
func (q *quota) refresh(ctx context.Context) error {
	if q.fresh() {
		return nil
	}
	state, err := q.stream.state(ctx)
	if err != nil {
		return err
	}
	if err := q.stream.checkHoles(state); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.measured, q.bytes, q.subjects = time.Now(), int64(state.Bytes), int(state.NumSubjects)
	return nil
}

// take counts a message that is about to be written, or fails with ErrFull. What it counts for a write that then
// fails, or that replaces another, is put right by the next refresh.
func (q *quota) take(size int, newSubject bool) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	bytes := q.bytes + int64(size) + messageOverhead
	if limit := q.stream.store.opts.MaxBytes; bytes > limit {
		return fmt.Errorf("%w: the limit on stored bytes is %d (--max-store-bytes)", ErrFull, limit)
	}
	if newSubject {
		if q.subjects >= q.maxSubjects {
			return fmt.Errorf("%w: the limit on %s is %d%s", ErrFull, q.stream.kind, q.maxSubjects, q.flag)
		}
		q.subjects++
	}
	q.bytes = bytes
	return nil
}
