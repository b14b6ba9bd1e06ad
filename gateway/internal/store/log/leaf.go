package log

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Within its own cluster, JetStream may send a reply of any size. A leaf node drops its whole link at one that passes
// max_payload. The leader's answer to a get can, because it holds the message in base64, whereas a direct get returns
// the bytes as they were published. So a distant stream's leader is asked only for what no replica has shown.

// lagPatience is how long the replicas of a distant stream get to show a record that the leader may have.
const lagPatience = time.Second

// errBehind means that a replica lacks the answer, perhaps only for now.
var errBehind = errors.New("the replica may be behind")

// isDistant reports whether the stream is outside the cluster, or off the single server, that the store is connected to.
func (st *Stream) isDistant(at *jetstream.ClusterInfo) bool {
	if at == nil { // as in a single server's answer to a creation; the next look at the stream tells
		return st.store.Shared()
	}
	conn := st.store.NATS()
	sameCluster := at.Name != "" && at.Name == conn.ConnectedClusterName()
	return !sameCluster && at.Leader != conn.ConnectedServerName()
}

// getDistant is Get for a stream behind a leaf node.
func (st *Stream) getDistant(ctx context.Context, q Query) (Record, error) {
	if !st.replicated.Load() {
		return st.getDirect(ctx, q) // the only replica is the leader
	}
	state, err := st.StateOf(ctx, strings.TrimPrefix(q.LastFor, st.Root))
	switch {
	case err != nil:
		return Record{}, err
	case state.Msgs == 0, q.Seq > state.LastSeq, q.LastFor != "" && state.Subjects[q.LastFor] == 0:
		return Record{}, store.ErrNotFound
	}
	patience, cancel := context.WithTimeout(ctx, lagPatience)
	defer cancel()
	for range wait.Backoff(patience, time.Millisecond, replicaPatience) {
		if r, err := st.getFromReplica(ctx, q, state.LastSeq); !errors.Is(err, errBehind) {
			return r, err
		}
	}
	return st.getFromLeader(ctx, q) // the record has most likely been deleted
}

// getFromReplica answers a query, unless the replica may not have got as far as sequence end.
func (st *Stream) getFromReplica(ctx context.Context, q Query, end uint64) (Record, error) {
	if q.LastFor != "" {
		return st.lastOnReplica(ctx, q.LastFor, end)
	}
	// A later record shows that the replica is not behind.
	r, err := st.getDirect(ctx, Query{Seq: q.Seq, NextFor: cmp.Or(q.NextFor, Everything)})
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Record{}, errBehind
	case err == nil && q.NextFor == "" && r.Seq != q.Seq:
		return st.getFromLeader(ctx, q) // which has it only if the replica is damaged
	}
	return r, err
}

// getDirect asks any replica for one message.
func (st *Stream) getDirect(ctx context.Context, q Query) (Record, error) {
	var answer *nats.Msg
	err := st.direct(ctx, []Query{q}, 1, func(msg *nats.Msg) (more bool) {
		answer = msg
		return false
	})
	if err != nil {
		return Record{}, err
	}
	if r, ok := parseRecord(answer); ok {
		return r, nil
	}
	if status := answer.Header.Get("Status"); status != "404" {
		return Record{}, fmt.Errorf("%w: a read of stream %s got status %s", store.ErrUnavailable, st.Name, status)
	}
	return Record{}, store.ErrNotFound
}
