package log

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Each call in this file but State is one attempt, bounded by its context, and returns a classified error.
// Store.Retry repeats it.

const (
	// MaxBatch is the most messages that a NATS server with default settings takes in one atomic batch.
	MaxBatch = 1000
	// stageWindow is how much of a batch is sent ahead of the server, which drops what overflows its inbound queue.
	stageWindow = 4 << 20
)

// Record is one message, as read from a stream.
type Record struct {
	Seq     uint64
	Subject string
	Data    []byte
}

// Message returns a message for the subject that ends in suffix.
func (st *Stream) Message(suffix string, data []byte) *nats.Msg {
	return &nats.Msg{Subject: st.Root + suffix, Data: data, Header: nats.Header{}}
}

// After makes msg a compare-and-set: it is stored only if its subject's last message has sequence seq, 0 for none.
func After(seq uint64, msg *nats.Msg) *nats.Msg {
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(seq, 10))
	return msg
}

// Write stores up to MaxBatch messages under consecutive sequences, all or none, and returns the last sequence.
func (st *Stream) Write(ctx context.Context, msgs ...*nats.Msg) (uint64, error) {
	if err := st.store.Connected(); err != nil {
		return 0, err
	}
	last := msgs[len(msgs)-1]
	if len(msgs) > 1 {
		if err := st.stage(ctx, msgs); err != nil {
			return 0, err
		}
	}
	seq, err := st.publish(ctx, last)
	if err == nil && seq == 0 {
		err = fmt.Errorf("%w: an acknowledgement has no sequence", store.ErrUnavailable)
	}
	st.mark.Advance(seq)
	return seq, err
}

// stage makes msgs a batch, and sends all but the last, which commits it.
func (st *Stream) stage(ctx context.Context, msgs []*nats.Msg) (err error) {
	id, unconfirmed := rand.Text(), 0
	for i, msg := range msgs {
		msg.Header.Set("Nats-Batch-Id", id)
		msg.Header.Set("Nats-Batch-Sequence", strconv.Itoa(i+1))
		switch unconfirmed += len(msg.Data); {
		case i == len(msgs)-1:
			msg.Header.Set("Nats-Batch-Commit", "1")
		case unconfirmed < stageWindow:
			err = store.Classify(st.store.Conn.PublishMsg(msg))
		default:
			_, err = st.publish(ctx, msg)
			unconfirmed = 0
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// publish sends msg and waits for its sequence, which is 0 for one that is only staged.
func (st *Stream) publish(ctx context.Context, msg *nats.Msg) (uint64, error) {
	reply, err := st.store.Conn.RequestMsgWithContext(ctx, msg)
	if err != nil || len(reply.Data) == 0 {
		return 0, store.Classify(err)
	}
	var ack struct {
		Error *jetstream.APIError `json:"error"`
		Seq   uint64              `json:"seq"`
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil {
		return 0, fmt.Errorf("%w: unreadable acknowledgement: %w", store.ErrUnavailable, err)
	}
	if ack.Error != nil {
		return 0, store.Classify(ack.Error)
	}
	return ack.Seq, nil
}

// Query selects stored messages, in the form that JetStream's API takes.
type Query struct {
	Seq     uint64 `json:"seq,omitempty"`
	LastFor string `json:"last_by_subj,omitempty"`
	NextFor string `json:"next_by_subj,omitempty"`
}

// Last returns the newest message of the subject that ends in suffix, or ErrNotFound.
func (st *Stream) Last(ctx context.Context, suffix string) (Record, error) {
	return st.Get(ctx, Query{LastFor: st.Root + suffix})
}

// Get asks the stream's leader for one message. The direct gets that nats.go prefers can be stale on a follower.
func (st *Stream) Get(ctx context.Context, q Query) (Record, error) {
	request, err := json.Marshal(q)
	if err != nil {
		return Record{}, err
	}
	reply, err := st.ask(ctx, "MSG.GET", request)
	return Record{Seq: reply.Message.Seq, Subject: reply.Message.Subject, Data: reply.Message.Data}, err
}

// TryState returns the leader's view of the stream.
func (st *Stream) TryState(ctx context.Context) (jetstream.StreamState, error) {
	return st.stateOf(ctx, "")
}

// End returns the stream's last sequence. It gives up after one attempt's time.
func (st *Stream) End(ctx context.Context) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	defer cancel()
	state, err := st.TryState(ctx)
	return state.LastSeq, err
}

// stateOf is TryState with the number of messages on one subject.
func (st *Stream) stateOf(ctx context.Context, subject string) (jetstream.StreamState, error) {
	reply, err := st.ask(ctx, "INFO", fmt.Appendf(nil, `{"subjects_filter":%q}`, subject))
	if err == nil && reply.Cluster != nil && reply.Cluster.Leader == "" {
		err = fmt.Errorf("%w: stream %s has no leader", store.ErrUnavailable, st.Name)
	}
	return reply.State, err
}

// State is TryState with retries.
func (st *Stream) State(ctx context.Context) (state jetstream.StreamState, err error) {
	err = st.store.Retry(ctx, func(ctx context.Context) (err error) {
		state, err = st.TryState(ctx)
		return err
	})
	return state, err
}

// apiReply holds the parts of JetStream's answers that the store reads.
type apiReply struct {
	Error   *jetstream.APIError    `json:"error"`
	State   jetstream.StreamState  `json:"state"`
	Cluster *jetstream.ClusterInfo `json:"cluster"`
	Message struct {
		Seq     uint64 `json:"seq"`
		Subject string `json:"subject"`
		Data    []byte `json:"data"`
	} `json:"message"`
}

func (st *Stream) ask(ctx context.Context, verb string, request []byte) (apiReply, error) {
	var reply apiReply
	if err := st.store.Connected(); err != nil {
		return reply, err
	}
	msg, err := st.store.Conn.RequestWithContext(ctx, jetstream.DefaultAPIPrefix+"STREAM."+verb+"."+st.Name, request)
	if err != nil {
		return reply, store.Classify(err)
	}
	if err := json.Unmarshal(msg.Data, &reply); err != nil {
		return reply, fmt.Errorf("%w: unreadable answer: %w", store.ErrUnavailable, err)
	}
	if reply.Error != nil {
		return reply, store.Classify(reply.Error)
	}
	return reply, nil
}
