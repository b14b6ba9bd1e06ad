package log

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// quotaAge is how old the stream's measured size may be. In that time other nodes can overshoot a limit.
	quotaAge = time.Second
	// messageOverhead is about what JetStream stores besides the data: subject, headers and checksum.
	messageOverhead = 200
)

// Quota bounds a stream's size and number of subjects. JetStream's own max_bytes would reserve its whole amount up
// front, which a server with a smaller disk refuses, and there is no such limit for subjects.
type Quota struct {
	stream      *Stream
	flag        string // that sets maxSubjects, as an error names it
	maxSubjects int

	mu       sync.Mutex
	measured time.Time
	bytes    int64
	subjects int
}

// NewQuota returns a quota of maxSubjects and the store's MaxBytes. Its errors name flag, if there is one.
func NewQuota(stream *Stream, maxSubjects int, flag string) *Quota {
	if flag != "" {
		flag = " (" + flag + ")"
	}
	return &Quota{stream: stream, maxSubjects: maxSubjects, flag: flag}
}

// Refresh calls measure if the last measurement is old. A measurement replaces what Take has counted, and misses
// writes that are under way. So only a writer calls Refresh, before its Take.
func (q *Quota) Refresh(ctx context.Context, measure func(context.Context) (jetstream.StreamState, error)) error {
	q.mu.Lock()
	fresh := time.Since(q.measured) < quotaAge
	q.mu.Unlock()
	if fresh {
		return nil
	}
	began := time.Now()
	state, err := measure(ctx)
	if err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.measured.After(began) { // else another writer has measured meanwhile, and may have taken since
		q.measured, q.bytes, q.subjects = time.Now(), int64(state.Bytes), int(state.NumSubjects)
	}
	return nil
}

// Invalidate makes the next Refresh measure again. Call it after room has been made.
func (q *Quota) Invalidate() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.measured = time.Time{}
}

// Use is how much of a limit is taken.
type Use struct{ Used, Max int }

// Use returns the stream's bytes and subjects, as far as they are known.
func (q *Quota) Use() (bytes, subjects Use) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return Use{int(q.bytes), int(q.stream.store.MaxBytes)}, Use{q.subjects, q.maxSubjects}
}

// StoredSize returns what a message of size bytes counts towards a quota.
func StoredSize(size int) int { return size + messageOverhead }

// Take counts a message that is about to be written, or fails with ErrFull. What it counts for a write that then
// fails, or that replaces another, is put right by the next refresh.
func (q *Quota) Take(size int, newSubject bool) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	bytes := q.bytes + int64(StoredSize(size))
	if limit := q.stream.store.MaxBytes; bytes > limit {
		return fmt.Errorf("%w: the limit on stored bytes is %d (--max-store-bytes)", store.ErrFull, limit)
	}
	if newSubject {
		if q.subjects >= q.maxSubjects {
			return fmt.Errorf("%w: the limit on %s is %d%s", store.ErrFull, q.stream.Kind, q.maxSubjects, q.flag)
		}
		q.subjects++
	}
	q.bytes = bytes
	return nil
}
