package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A page is what one scan brings into memory, unless its caller says otherwise.
const (
	pageMessages = 512
	pageBytes    = 256 << 10
)

// everything is the filter for a whole stream. With any other wildcard, each page costs a walk over all its subjects.
const everything = ">"

// scan returns the next messages from sequence from on, of the subjects that match the suffix filter: at most count,
// and no more once they have reached size bytes. It needs no consumer. Any replica may answer, so the result can stop
// short; it is empty only if the leader has no such message.
func (st *stream) scan(ctx context.Context, filter string, from uint64, count, size int) ([]stored, error) {
	q := query{Seq: max(from, 1), NextFor: st.root + filter}
	if filter == everything {
		q.NextFor = everything
	}
	page, err := st.scanReplica(ctx, q, count, size)
	if len(page) > 0 || err != nil {
		return page, err
	}
	msg, err := st.get(ctx, q)
	switch {
	case errors.Is(err, ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return []stored{msg}, nil
}

func (st *stream) scanReplica(ctx context.Context, q query, count, size int) ([]stored, error) {
	if err := st.store.connected(); err != nil {
		return nil, err
	}
	request, err := json.Marshal(struct {
		query
		Batch    int `json:"batch"`
		MaxBytes int `json:"max_bytes"`
	}{q, count, size})
	if err != nil {
		return nil, err
	}
	nc := st.store.nc
	replies := make(chan *nats.Msg, count+1)
	sub, err := nc.ChanSubscribe(nc.NewInbox(), replies)
	if err != nil {
		return nil, classify(err)
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only on a closed connection
	if err := nc.PublishRequest(jetstream.DefaultAPIPrefix+"DIRECT.GET."+st.name, sub.Subject, request); err != nil {
		return nil, classify(err)
	}
	var page []stored
	for previous := "0"; ; {
		select {
		case <-ctx.Done():
			return nil, classify(ctx.Err())
		case msg := <-replies:
			// A status ends the page, and so does a hole, which a reconnect can leave.
			if msg.Header.Get("Status") != "" || msg.Header.Get(jetstream.LastSequenceHeader) != previous {
				return page, nil
			}
			next, err := sequenced(msg)
			if err != nil {
				return nil, err
			}
			page, previous = append(page, next), msg.Header.Get(jetstream.SequenceHeader)
		}
	}
}

// sequenced reads a stored message that JetStream sent with its sequence in a header.
func sequenced(msg *nats.Msg) (stored, error) {
	seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return stored{}, fmt.Errorf("%w: a message came without its sequence", ErrUnavailable)
	}
	return stored{seq: seq, subject: msg.Header.Get(jetstream.SubjectHeader), data: msg.Data}, nil
}

// each calls visit, in order, for the messages that match the suffix filter with sequences from first to last.
func (st *stream) each(ctx context.Context, filter string, first, last uint64, visit func(stored) error) error {
	for first <= last {
		var page []stored
		err := st.store.retry(ctx, func(ctx context.Context) (err error) {
			page, err = st.scan(ctx, filter, first, int(min(pageMessages-1, last-first))+1, pageBytes)
			return err
		})
		if err != nil || len(page) == 0 {
			return err
		}
		for _, msg := range page {
			if msg.seq > last {
				return nil
			}
			if err := visit(msg); err != nil {
				return err
			}
			first = msg.seq + 1
		}
	}
	return nil
}
