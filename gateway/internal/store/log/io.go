package log

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/bytedance/sonic"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Each call in this file is one attempt, bounded by its context, and returns a classified error.
// Store.Retry repeats it.

const (
	// MaxBatch is the most messages that a NATS server with default settings takes in one atomic batch.
	MaxBatch = 1000
	// stageWindow is how much of a batch is sent ahead of the server, which drops what overflows its inbound queue.
	stageWindow = 4 << 20
)

// Record is one message, as read from a stream.
type Record struct {
	Seq     uint64      `json:"seq"`
	Subject string      `json:"subject"`
	Header  nats.Header `json:"-"`
	Data    []byte      `json:"data"`
	// Time is when NATS stored it. With Seq it identifies the record, also in a stream that has lost its end.
	Time time.Time `json:"time"`
}

// Message returns a message for the subject that ends in suffix.
func (st *Stream) Message(suffix string, data []byte) *nats.Msg {
	return &nats.Msg{Subject: st.Root + suffix, Data: data, Header: nats.Header{}}
}

// Write stores up to MaxBatch messages under consecutive sequences, all or none, and returns the last sequence. It
// fails with ErrFull rather than use the store's headroom.
func (st *Stream) Write(ctx context.Context, msgs ...*nats.Msg) (uint64, error) {
	return st.store.Grow(ctx, diskBytes(msgs), func() (uint64, error) { return st.WriteUnchecked(ctx, msgs...) })
}

// WriteReserved is Write for what a full store must still take: it may use the headroom.
func (st *Stream) WriteReserved(ctx context.Context, msgs ...*nats.Msg) (uint64, error) {
	return st.store.UseHeadroom(ctx, diskBytes(msgs), func() (uint64, error) { return st.WriteUnchecked(ctx, msgs...) })
}

// diskBytes is the room that a write needs. A batch is staged on disk before it is stored.
func diskBytes(msgs []*nats.Msg) int { return storedBytes(msgs) * min(len(msgs), 2) }

func storedBytes(msgs []*nats.Msg) (size int) {
	for _, msg := range msgs {
		size += StoredSize(len(msg.Data) + headerBytes(msg))
	}
	return size
}

func headerBytes(msg *nats.Msg) (size int) {
	for _, values := range msg.Header {
		size += len(values[0])
	}
	return size
}

// WriteUnchecked is Write without the check of the headroom. It is for the code that maintains the headroom itself.
func (st *Stream) WriteUnchecked(ctx context.Context, msgs ...*nats.Msg) (uint64, error) {
	if err := st.store.Connected(); err != nil {
		return 0, err
	}
	if admit := st.store.Admit; admit != nil {
		if err := admit(ctx, storedBytes(msgs)); err != nil {
			st.store.Observer.Failed("store", store.ReasonLimit, err)
			return 0, err
		}
	}
	defer st.timed("write", time.Now())
	if len(msgs) > 1 {
		if err := st.stage(ctx, msgs); err != nil {
			return 0, err
		}
	}
	seq, err := st.publish(ctx, msgs[len(msgs)-1])
	if err == nil && seq == 0 {
		err = fmt.Errorf("%w: an acknowledgement has no sequence", store.ErrUnavailable)
	}
	st.mark.Advance(seq)
	return seq, err
}

func (st *Stream) timed(operation string, start time.Time) {
	st.store.Observer.Timed(operation, time.Since(start))
}

// stage makes msgs a batch, and sends all but the last, which commits it.
func (st *Stream) stage(ctx context.Context, msgs []*nats.Msg) (err error) {
	id, unconfirmed := rand.Text(), 0
	for i, msg := range msgs {
		msg.Header.Set("Nats-Batch-Id", id)
		msg.Header.Set("Nats-Batch-Sequence", strconv.Itoa(i+1))
		unconfirmed += len(msg.Data)
		switch {
		case i == len(msgs)-1:
			msg.Header.Set("Nats-Batch-Commit", "1")
		case unconfirmed < stageWindow:
			err = store.Classify(st.store.NATS().PublishMsg(msg))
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
	answer, err := st.store.Request(ctx, msg)
	if err != nil || len(answer.Data) == 0 {
		return 0, err
	}
	var ack struct {
		store.Reply
		Seq uint64 `json:"seq"`
	}
	err = store.Decode(answer, &ack)
	if errors.Is(err, store.ErrFull) || errors.Is(err, store.ErrRefused) {
		st.store.Observer.Failed("store", store.ReasonLimit, err)
	}
	return ack.Seq, err
}

// Query selects stored messages, in the form that JetStream's API takes.
type Query struct {
	Seq     uint64 `json:"seq,omitempty"`
	LastFor string `json:"last_by_subj,omitempty"`
	NextFor string `json:"next_by_subj,omitempty"`
	// Only a direct get takes these.
	MultiLast []string `json:"multi_last,omitempty"`
	Batch     int      `json:"batch,omitempty"`
	MaxBytes  int      `json:"max_bytes,omitempty"`
}

func (q Query) encode() []byte {
	request, _ := sonic.Marshal(&q) // it holds only numbers and text
	return request
}

// Last returns the newest message of the subject that ends in suffix, or ErrNotFound.
func (st *Stream) Last(ctx context.Context, suffix string) (Record, error) {
	return st.Get(ctx, Query{LastFor: st.Root + suffix})
}

// LastIntact is Last, checked against the stream's index, whose count of the subject's messages it also returns.
// JetStream reports a message that fails its checksum as not found, or gives the one before it. Only the count shows that.
func (st *Stream) LastIntact(ctx context.Context, suffix string) (msg Record, count uint64, err error) {
	for range 2 { // the subject may be deleted between the two requests
		count, err = st.Count(ctx, suffix)
		if err != nil || count == 0 {
			return msg, 0, cmp.Or(err, store.ErrNotFound)
		}
		msg, err = st.Last(ctx, suffix)
		if !errors.Is(err, store.ErrNotFound) {
			return msg, count, err
		}
	}
	return msg, count, fmt.Errorf("%w: a message in stream %s is unreadable", store.ErrDamaged, st.Name)
}

// Get returns one message, and misses none that the stream's leader has. The direct gets that nats.go prefers can be
// stale on a follower.
func (st *Stream) Get(ctx context.Context, q Query) (Record, error) {
	if st.distant.Load() {
		return st.getDistant(ctx, q)
	}
	return st.getFromLeader(ctx, q)
}

func (st *Stream) getFromLeader(ctx context.Context, q Query) (Record, error) {
	defer st.timed("read", time.Now())
	var reply struct {
		store.Reply
		Message struct {
			Record
			Header []byte `json:"hdrs"`
		} `json:"message"`
	}
	err := st.store.Call(ctx, "STREAM.MSG.GET."+st.Name, q.encode(), &reply)
	m := reply.Message
	if err == nil && len(m.Header) > 0 {
		m.Record.Header, err = nats.DecodeHeadersMsg(m.Header)
	}
	return m.Record, err
}

// Purge drops the messages before a sequence whose subjects match the suffix filter. With before 0 it drops them all.
//
// With a filter other than Everything, JetStream reads all that lies between the first match and the last, and the
// stream's writes wait meanwhile.
func (st *Stream) Purge(ctx context.Context, filter string, before uint64) error {
	if before == 1 { // to some servers, 1 means everything
		return nil
	}
	subject := st.Root + filter
	if filter == Everything || filter == "" {
		subject = ""
	}
	return st.store.Call(ctx, "STREAM.PURGE."+st.Name, fmt.Appendf(nil, `{"filter":%q,"seq":%d}`, subject, before), new(store.Reply))
}

// JetStream's answers to the deletion of a message that is not there. The second also stands for any other failure.
const codeNoSuchSequence, codeDeleteFailed jetstream.ErrorCode = 10043, 10057

// Delete drops one message, if it is there.
func (st *Stream) Delete(ctx context.Context, seq uint64) error {
	err := st.askToDelete(ctx, seq)
	switch store.APICode(err) {
	case codeNoSuchSequence:
		return nil
	case codeDeleteFailed: // only the text tells the causes apart
		if text := err.Error(); strings.Contains(text, "EOF") || strings.Contains(text, "no message found") {
			return nil
		}
	}
	return err
}

func (st *Stream) askToDelete(ctx context.Context, seq uint64) error {
	return st.store.Call(ctx, "STREAM.MSG.DELETE."+st.Name, fmt.Appendf(nil, `{"seq":%d,"no_erase":true}`, seq), new(store.Reply))
}
