package store

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Each call in this file is one attempt, bounded by its context, and returns a classified error. Store.retry repeats it.

const (
	// maxBatch is the most messages that a NATS server with default settings takes in one atomic batch.
	maxBatch = 1000
	// stageWindow is how much of a batch is sent ahead of the server, which drops what overflows its inbound queue.
	stageWindow = 4 << 20
)

// stored is a message read from a stream.
type stored struct {
	seq     uint64
	subject string
	data    []byte
}

// message returns a message for the subject that ends in suffix.
func (st *stream) message(suffix string, data []byte) *nats.Msg {
	return &nats.Msg{Subject: st.root + suffix, Data: data, Header: nats.Header{}}
}

// after makes msg a compare-and-set: it is stored only if its subject's last message has sequence seq, 0 for none.
func after(seq uint64, msg *nats.Msg) *nats.Msg {
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(seq, 10))
	return msg
}

// write stores up to maxBatch messages under consecutive sequences, all or none, and returns the last sequence.
func (st *stream) write(ctx context.Context, msgs ...*nats.Msg) (uint64, error) {
	if err := st.store.connected(); err != nil {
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
		err = fmt.Errorf("%w: an acknowledgement has no sequence", ErrUnavailable)
	}
	st.acknowledged(seq)
	return seq, err
}

// stage makes msgs a batch, and sends all but the last, which commits it.
func (st *stream) stage(ctx context.Context, msgs []*nats.Msg) (err error) {
	id, unconfirmed := rand.Text(), 0
	for i, msg := range msgs {
		msg.Header.Set("Nats-Batch-Id", id)
		msg.Header.Set("Nats-Batch-Sequence", strconv.Itoa(i+1))
		switch unconfirmed += len(msg.Data); {
		case i == len(msgs)-1:
			msg.Header.Set("Nats-Batch-Commit", "1")
		case unconfirmed < stageWindow:
			err = classify(st.store.nc.PublishMsg(msg))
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
func (st *stream) publish(ctx context.Context, msg *nats.Msg) (uint64, error) {
	reply, err := st.store.nc.RequestMsgWithContext(ctx, msg)
	if err != nil || len(reply.Data) == 0 {
		return 0, classify(err)
	}
	var ack struct {
		Error *jetstream.APIError `json:"error"`
		Seq   uint64              `json:"seq"`
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil {
		return 0, fmt.Errorf("%w: unreadable acknowledgement: %w", ErrUnavailable, err)
	}
	if ack.Error != nil {
		return 0, classify(ack.Error)
	}
	return ack.Seq, nil
}

// acknowledged records that the stream must never again end before seq. Writes that bypass write call it themselves.
func (st *stream) acknowledged(seq uint64) {
	if st.mark != nil {
		st.mark.advance(seq)
	}
}

// checkRoom fails with ErrFull if the embedded server's disk cannot take size more bytes.
func (st *stream) checkRoom(size int) error {
	if e := st.store.embedded; e != nil {
		return e.dir.checkRoom(size)
	}
	return nil
}

// query selects stored messages, in the form that JetStream's API takes.
type query struct {
	Seq     uint64 `json:"seq,omitempty"`
	LastFor string `json:"last_by_subj,omitempty"`
	NextFor string `json:"next_by_subj,omitempty"`
}

// last returns the newest message of the subject that ends in suffix, or ErrNotFound.
func (st *stream) last(ctx context.Context, suffix string) (stored, error) {
	return st.get(ctx, query{LastFor: st.root + suffix})
}

// get asks the stream's leader for one message. The direct gets that nats.go prefers can be stale on a follower.
func (st *stream) get(ctx context.Context, q query) (stored, error) {
	request, err := json.Marshal(q)
	if err != nil {
		return stored{}, err
	}
	reply, err := st.ask(ctx, "MSG.GET", request)
	return stored{seq: reply.Message.Seq, subject: reply.Message.Subject, data: reply.Message.Data}, err
}

// state returns the leader's view of the stream.
func (st *stream) state(ctx context.Context) (jetstream.StreamState, error) {
	return st.stateOf(ctx, "")
}

// stateOf is state with the number of messages on one subject.
func (st *stream) stateOf(ctx context.Context, subject string) (jetstream.StreamState, error) {
	reply, err := st.ask(ctx, "INFO", fmt.Appendf(nil, `{"subjects_filter":%q}`, subject))
	if err == nil && reply.Cluster != nil && reply.Cluster.Leader == "" {
		err = fmt.Errorf("%w: stream %s has no leader", ErrUnavailable, st.name)
	}
	return reply.State, err
}

// currentState is state with retries.
func (st *stream) currentState(ctx context.Context) (state jetstream.StreamState, err error) {
	err = st.store.retry(ctx, func(ctx context.Context) (err error) {
		state, err = st.state(ctx)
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

func (st *stream) ask(ctx context.Context, verb string, request []byte) (apiReply, error) {
	var reply apiReply
	if err := st.store.connected(); err != nil {
		return reply, err
	}
	msg, err := st.store.nc.RequestWithContext(ctx, jetstream.DefaultAPIPrefix+"STREAM."+verb+"."+st.name, request)
	if err != nil {
		return reply, classify(err)
	}
	if err := json.Unmarshal(msg.Data, &reply); err != nil {
		return reply, fmt.Errorf("%w: unreadable answer: %w", ErrUnavailable, err)
	}
	if reply.Error != nil {
		return reply, classify(reply.Error)
	}
	return reply, nil
}
