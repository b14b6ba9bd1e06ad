package meta

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// probeInterval is longer than the ten seconds at which servers tell each other how much they hold.
	probeInterval = 15 * time.Second
	// The store stays a 16th of its capacity short of the limit, and no more than maxMargin.
	maxMargin = 1 << 30

	capacityNote = "capacity"
)

// capacity refuses a write a little before a NATS cluster would, because at its limits nothing can be deleted any more.
// At max_file_store a cluster has no leaders. An account's limit is checked against figures that lag, so fast writes
// pass it by more than the reserve can give back.
//
// The free room (probe.go) and the store's size add up to the total that the store may reach. The servers report the
// free room late, so a node that has just started cannot tell which writes it includes. That node takes the total from
// a note that the nodes before it have left.
type capacity struct {
	meta *Meta

	mu               sync.Mutex
	total            int64 // 0 while it is unknown
	noted            int64 // the total in the note
	used             int64 // by all streams
	minUsed, maxUsed int64 // the range of used since the last probe
	written          int64 // by this node, since used was measured
	hasNodeCounter   bool  // the node counter exists, which must be the meta stream's first message
	nextProbe        time.Time
	measured         time.Time
}

// admit fails with ErrFull if size more bytes would come too close to the limit.
func (c *capacity) admit(ctx context.Context, size int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	probeDue := time.Now().After(c.nextProbe)
	if c.total == 0 && !probeDue {
		return nil
	}
	// The less room is left, the more often the streams are measured, since other nodes write too.
	if probeDue || time.Since(c.measured) > reserveAge || c.written+int64(size) > c.room()/8 {
		if probeDue {
			c.nextProbe = time.Now().Add(reserveAge) // in case it fails
		}
		// Another stream's election must not fail this write, so the earlier figures serve then.
		if c.measure(ctx) == nil && probeDue {
			c.probe(ctx)
		}
		if change := c.total - c.noted; c.hasNodeCounter && c.total != 0 && max(change, -change) > c.total/32 {
			c.note(ctx)
		}
	}
	if c.total != 0 && int64(size) > c.room() {
		return fmt.Errorf("%w: NATS is close to its max_file_store or to the account's limit", store.ErrFull)
	}
	c.written += int64(size)
	return nil
}

func (c *capacity) room() int64 { return c.total - c.used - c.written - min(c.total/16, maxMargin) }

func (c *capacity) measure(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout/3)
	defer cancel()
	states, err := log.States(ctx, c.meta.store)
	c.measured = time.Now()
	if err != nil {
		return err
	}
	c.used, c.written, c.hasNodeCounter = 0, 0, states[store.MetaKind].LastSeq > 0
	for _, state := range states {
		c.used += int64(state.Bytes)
	}
	c.minUsed, c.maxUsed = min(c.minUsed, c.used), max(c.maxUsed, c.used)
	return nil
}

// probe corrects the total. The servers' report is from some moment since the last probe.
func (c *capacity) probe(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout/2)
	defer cancel()
	if c.total == 0 {
		note, err := c.meta.lastNote(ctx, capacityNote)
		if err != nil {
			return
		}
		c.noted, _ = strconv.ParseInt(string(note.Data), 10, 64) // 0 if there is none
		c.total = c.noted
	}
	free, err := c.meta.freeRoom(ctx)
	switch {
	case errors.Is(err, errNoProbe):
		c.total = 0
	case err != nil:
		return
	case c.total == 0:
		c.total = free + c.used
	default:
		c.total = min(max(c.total, free+c.minUsed), int64(float64(free)*probePrecision)+c.maxUsed)
	}
	c.minUsed, c.maxUsed, c.nextProbe = c.used, c.used, time.Now().Add(probeInterval)
}

// note stores the total, or leaves that to the next measurement. A write of the stream would come back to admit.
func (c *capacity) note(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout/6)
	defer cancel()
	ack, err := c.meta.store.Request(ctx, c.meta.stream.Message(notePrefix+capacityNote, strconv.AppendInt(nil, c.total, 10)))
	if err == nil && store.Decode(ack, new(store.Reply)) == nil {
		c.noted = c.total
	}
}
