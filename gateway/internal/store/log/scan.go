package log

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// A page is what one scan brings into memory, unless its caller says otherwise.
const (
	// PageRecords is the most records in a page.
	PageRecords = 512
	pageBytes   = 256 << 10
)

// readsAtOnce is how many reads of one call wait for NATS side by side.
const readsAtOnce = 32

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
	if err != nil {
		return nil, IgnoreNotFound(err)
	}
	return []Record{msg}, nil
}

func (st *Stream) scanReplica(ctx context.Context, q Query, count, size int) (page []Record, err error) {
	q.Batch, q.MaxBytes = count, size
	previous := "0"
	err = st.direct(ctx, [][]byte{q.encode()}, count+1, func(msg *nats.Msg) (more bool) {
		// A status ends the page, and so does a hole, which a reconnect can leave.
		r, ok := parseRecord(msg)
		if !ok || msg.Header.Get(jetstream.LastSequenceHeader) != previous {
			return false
		}
		page, previous = append(page, r), msg.Header.Get(jetstream.SequenceHeader)
		return true
	})
	if err != nil {
		return nil, err
	}
	return page, nil
}

// Fetch returns the messages with the given sequences, in any order, and leaves out those that do not exist. Its cost
// follows their number, whereas a Scan with a filter reads through what lies between them.
func (st *Stream) Fetch(ctx context.Context, seqs []uint64) (records []Record, err error) {
	requests, missing := make([][]byte, len(seqs)), make(map[uint64]struct{}, len(seqs))
	for i, seq := range seqs {
		requests[i], missing[seq] = fmt.Appendf(nil, `{"seq":%d}`, seq), struct{}{}
	}
	left := len(seqs)
	err = st.direct(ctx, requests, left, func(msg *nats.Msg) (more bool) {
		if r, ok := parseRecord(msg); ok {
			records = append(records, r)
			delete(missing, r.Seq)
		}
		left--
		return left > 0
	})
	if err != nil {
		return nil, err
	}
	// A replica may be behind, or silent, so the leader is asked for the rest.
	var mu sync.Mutex // guards records
	var gets errgroup.Group
	gets.SetLimit(readsAtOnce)
	for seq := range missing {
		gets.Go(func() error {
			r, err := st.Get(ctx, Query{Seq: seq})
			if err != nil {
				return IgnoreNotFound(err)
			}
			mu.Lock()
			defer mu.Unlock()
			records = append(records, r)
			return nil
		})
	}
	if err := gets.Wait(); err != nil {
		return nil, err
	}
	return records, nil
}

// parseRecord reads a stored message that JetStream sent with its sequence in a header. It returns false for a status.
func parseRecord(msg *nats.Msg) (Record, bool) {
	header := msg.Header
	seq, err := strconv.ParseUint(header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil || header.Get("Status") != "" {
		return Record{}, false
	}
	stored, _ := time.Parse(time.RFC3339Nano, header.Get(jetstream.TimeStampHeaer)) // zero stands for unknown
	return Record{Seq: seq, Subject: header.Get(jetstream.SubjectHeader), Header: header, Data: msg.Data, Time: stored}, true
}

// Each calls visit, in order, for the messages that match the suffix filter with sequences from first to last.
func (st *Stream) Each(ctx context.Context, filter string, first, last uint64, visit func(Record) error) error {
	for first <= last {
		page, err := st.page(ctx, filter, first, int(min(PageRecords-1, last-first))+1)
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

// page is Scan with retries.
func (st *Stream) page(ctx context.Context, filter string, from uint64, count int) ([]Record, error) {
	return store.RetryValue(ctx, st.store, func(ctx context.Context) ([]Record, error) { return st.Scan(ctx, filter, from, count, pageBytes) })
}
