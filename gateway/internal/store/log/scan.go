package log

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// A page is what one scan brings into memory, unless its caller says otherwise.
const (
	// PageRecords is the most records in a page.
	PageRecords = 512
	pageBytes   = 256 << 10
)

// Everything is the filter for a whole stream. With any other wildcard, each page costs a walk over all its subjects.
const Everything = ">"

// Scan returns the next messages from sequence from on, of the subjects that match the suffix filter: at most count,
// and no more once they have reached size bytes. It needs no consumer. Any replica may answer, so the result can stop
// short; it is empty only if the leader has no such message.
func (st *Stream) Scan(ctx context.Context, filter string, from uint64, count, size int) ([]Record, error) {
	q := Query{Seq: max(from, 1), NextFor: st.Root + filter}
	if filter == Everything {
		q.NextFor = Everything
	}
	page, err := st.scanReplica(ctx, q, count, size)
	if len(page) > 0 || err != nil {
		return page, err
	}
	msg, err := st.Get(ctx, q)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return []Record{msg}, nil
}

func (st *Stream) scanReplica(ctx context.Context, q Query, count, size int) ([]Record, error) {
	if err := st.store.Connected(); err != nil {
		return nil, err
	}
	request, err := json.Marshal(struct {
		Query
		Batch    int `json:"batch"`
		MaxBytes int `json:"max_bytes"`
	}{q, count, size})
	if err != nil {
		return nil, err
	}
	nc := st.store.Conn
	replies := make(chan *nats.Msg, count+1)
	sub, err := nc.ChanSubscribe(nc.NewInbox(), replies)
	if err != nil {
		return nil, store.Classify(err)
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only on a closed connection
	if err := nc.PublishRequest(jetstream.DefaultAPIPrefix+"DIRECT.GET."+st.Name, sub.Subject, request); err != nil {
		return nil, store.Classify(err)
	}
	var page []Record
	for previous := "0"; ; {
		select {
		case <-ctx.Done():
			return nil, store.Classify(ctx.Err())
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
func sequenced(msg *nats.Msg) (Record, error) {
	seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return Record{}, fmt.Errorf("%w: a message came without its sequence", store.ErrUnavailable)
	}
	return Record{Seq: seq, Subject: msg.Header.Get(jetstream.SubjectHeader), Data: msg.Data}, nil
}

// Each calls visit, in order, for the messages that match the suffix filter with sequences from first to last.
func (st *Stream) Each(ctx context.Context, filter string, first, last uint64, visit func(Record) error) error {
	for first <= last {
		var page []Record
		err := st.store.Retry(ctx, func(ctx context.Context) (err error) {
			page, err = st.Scan(ctx, filter, first, int(min(PageRecords-1, last-first))+1, pageBytes)
			return err
		})
		if err != nil || len(page) == 0 {
			return err
		}
		for _, msg := range page {
			if msg.Seq > last {
				return nil
			}
			if err := visit(msg); err != nil {
				return err
			}
			first = msg.Seq + 1
		}
	}
	return nil
}
