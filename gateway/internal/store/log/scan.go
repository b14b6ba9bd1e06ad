package log

import (
	"context"
	"iter"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// readsAtOnce is how many reads of one call wait for NATS side by side.
const readsAtOnce = 32

// Everything is the filter for a whole stream. With any other wildcard, each page costs a walk over all its subjects.
const Everything = ">"

// Scan returns the next messages from sequence from on, of the subjects that match the suffix filter: at most count,
// and no more once they have reached size bytes. It needs no consumer. Any replica may answer, so the result can stop
// short; it is empty only if the leader has no such message.
func (st *Stream) Scan(ctx context.Context, filter string, from uint64, count, size int) (page []Record, err error) {
	q := Query{Seq: max(from, 1), NextFor: st.Root + filter}
	if filter == Everything {
		q.NextFor = Everything
	}
	previous := "0"
	err = st.direct(ctx, []Query{{Seq: q.Seq, NextFor: q.NextFor, Batch: count, MaxBytes: size}}, count+1, func(msg *nats.Msg) (more bool) {
		// A status ends the page, and so does a hole, which a reconnect can leave.
		r, ok := parseRecord(msg)
		if !ok || msg.Header.Get(jetstream.LastSequenceHeader) != previous {
			return false
		}
		page, previous = append(page, r), msg.Header.Get(jetstream.SequenceHeader)
		return true
	})
	if err == nil && len(page) == 0 {
		page = make([]Record, 1)
		page[0], err = st.Get(ctx, q)
	}
	if err != nil {
		return nil, IgnoreNotFound(err)
	}
	return page, nil
}

// Fetch returns the messages with the given sequences, in any order, and leaves out those that do not exist. Its cost
// follows their number, whereas a Scan with a filter reads through what lies between them.
func (st *Stream) Fetch(ctx context.Context, seqs []uint64) (records []Record, err error) {
	requests, missing := make([]Query, len(seqs)), make(map[uint64]struct{}, len(seqs))
	for i, seq := range seqs {
		requests[i], missing[seq] = Query{Seq: seq}, struct{}{}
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
	rest, err := AskEach(maps.Keys(missing), func(seq uint64) (Record, error) { return st.Get(ctx, Query{Seq: seq}) })
	if err != nil {
		return nil, err
	}
	return slices.AppendSeq(records, maps.Values(rest)), nil
}

// AskEach returns the answer for each key, and leaves out those that are not found. It asks readsAtOnce at a time.
func AskEach[K comparable, V any](keys iter.Seq[K], ask func(K) (V, error)) (map[K]V, error) {
	var mu sync.Mutex // guards answers
	answers := map[K]V{}
	asks, failed := errgroup.WithContext(context.Background())
	asks.SetLimit(readsAtOnce)
	for key := range keys {
		if failed.Err() != nil {
			break
		}
		asks.Go(func() error {
			answer, err := ask(key)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answers[key] = answer
			}
			return IgnoreNotFound(err)
		})
	}
	return answers, asks.Wait()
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
