package meta

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// probeInterval is longer than the ten seconds at which servers tell each other how much they hold.
	probeInterval = 15 * time.Second
	// probeReplicas is more than a cluster of the usual size can place.
	probeReplicas = 5
	// The probe finds the free room between 1 byte and 2^probeBits, to within probePrecision.
	probeBits      = 48
	probePrecision = 1.03
	// The store stays a 16th of its capacity short of the limit, and no more than maxMargin.
	maxMargin = 1 << 30
)

var errNoProbe = errors.New("the cluster does not show its free room")

// capacity keeps writes from taking a NATS cluster to its max_file_store. There it would have no leaders, so nothing
// could be deleted any more. Instead, the write is refused a little earlier, as if by NATS.
//
// NATS does not tell a client that limit. But when it refuses to create a stream, it says whether a server lacked room
// for the stream's maximum size. So the probe asks for streams that cannot be placed anyway, and searches for the size
// at which the reason changes. Between probes, the growth of this node's streams is subtracted.
type capacity struct {
	store   *store.Store
	cluster string

	mu       sync.Mutex
	known    bool
	free     int64            // on the fullest server, when the streams had the sizes below
	sizes    map[string]int64 // by kind
	grown    int64            // since the last probe
	written  int64            // by this node, since sizes were measured
	probed   time.Time
	measured time.Time
}

// admit fails with ErrFull if size more bytes would come too close to the limit.
func (c *capacity) admit(ctx context.Context, size int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	probeDue := time.Since(c.probed) > probeInterval
	if !c.known && !probeDue {
		return nil
	}
	// The less room is left, the more often the streams are measured, since other nodes write too.
	if probeDue || time.Since(c.measured) > reserveAge || c.written+int64(size) > c.room()/8 {
		if err := c.measure(ctx); err != nil {
			return nil //nolint:nilerr // Another stream's election must not fail this write.
		}
	}
	if probeDue {
		c.probe(ctx)
	}
	if c.known && int64(size) > c.room() {
		return fmt.Errorf("%w: a NATS server is close to its max_file_store", store.ErrFull)
	}
	c.written += int64(size)
	return nil
}

func (c *capacity) room() int64 {
	total := c.free
	for _, size := range c.sizes {
		total += size
	}
	return c.free - c.written - min(total/16, maxMargin)
}

func (c *capacity) measure(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout/3)
	defer cancel()
	states, err := c.store.Usage(ctx)
	if c.measured = time.Now(); err != nil {
		return err
	}
	for kind, state := range states {
		if before, seen := c.sizes[kind]; seen { // a stream that has just been opened has not grown
			growth := int64(state.Bytes) - before
			c.free, c.grown = c.free-growth, c.grown+growth
		}
		c.sizes[kind] = int64(state.Bytes)
	}
	c.written = 0
	return nil
}

// probe corrects the free room. What the servers report may not yet include the growth since the last probe.
func (c *capacity) probe(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout/2)
	defer cancel()
	reported, err := c.search(ctx)
	switch c.probed = time.Now(); {
	case errors.Is(err, errNoProbe):
		c.known = false
	case err != nil:
		return
	case !c.known:
		c.known, c.free = true, reported
	default:
		least, most := reported-max(c.grown, 0), int64(float64(reported)*probePrecision)-min(c.grown, 0)
		c.free = min(max(c.free, least), most)
	}
	c.grown = 0
}

func (c *capacity) search(ctx context.Context) (free int64, err error) {
	// A cluster of five servers creates this first stream, and none that reserves room is tried. No room at all means
	// that other streams have reserved it, which does not keep this store from writing.
	if fits, err := c.fits(ctx, 1); err != nil {
		return 0, err
	} else if !fits {
		return 0, errNoProbe
	}
	low, high := 1.0, math.Exp2(probeBits)
	for high > low*probePrecision {
		middle := math.Sqrt(low * high)
		fits, err := c.fits(ctx, int64(middle))
		if err != nil {
			return 0, err
		}
		if fits {
			low = middle
		} else {
			high = middle
		}
	}
	return int64(low), nil
}

// fits reports whether every server has room for size bytes.
func (c *capacity) fits(ctx context.Context, size int64) (bool, error) {
	s := c.store
	name := log.StreamName(s.Prefix, "probe")
	request, _ := json.Marshal(jetstream.StreamConfig{ // it has no value that cannot be encoded
		Name: name, Subjects: []string{s.Prefix + ".probe"}, Storage: jetstream.FileStorage, MaxBytes: size,
		Replicas: probeReplicas, Placement: &jetstream.Placement{Cluster: c.cluster},
	})
	answer, err := s.Request(ctx, &nats.Msg{Subject: s.API("STREAM.CREATE." + name), Data: request})
	if err != nil {
		return false, err
	}
	var reply struct {
		Error *jetstream.APIError `json:"error"`
	}
	switch err := json.Unmarshal(answer.Data, &reply); {
	case err != nil:
		return false, err
	case reply.Error != nil && reply.Error.ErrorCode == store.CodeNoPeers:
		return !strings.Contains(reply.Error.Description, "insufficient storage"), nil
	case reply.Error != nil && errors.Is(store.Classify(reply.Error), store.ErrUnavailable):
		return false, reply.Error
	}
	return false, errNoProbe // the account's own limit comes first, or the stream has been created
}
