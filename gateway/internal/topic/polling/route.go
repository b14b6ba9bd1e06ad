package polling

import (
	"context"
	"errors"
	"time"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
)

const (
	// requestTimeout lets a request outwait the time in which a dead owner is noticed.
	requestTimeout = 12 * time.Second
	// pageSize keeps an answer between nodes under NATS's default max_payload.
	pageSize = 256 << 10
)

// do runs a request wherever its mailbox is, waiting while that is between owners
// or the request is early.
func (o *Registry) do(ctx context.Context, r request) (Batch, error) {
	for start, tries := o.now(), 0; ; tries++ {
		if r.Order == SideBySide && o.now()-start > subscribeGrace {
			r.Order = graceOver
		}
		batch, err := o.try(ctx, r)
		switch {
		case !errors.Is(err, errMoved):
			return batch, err
		case ctx.Err() != nil || o.now()-start > requestTimeout:
			return batch, unavailable(err)
		}
		time.Sleep(min(time.Duration(tries*tries)*time.Millisecond, 200*time.Millisecond))
	}
}

// try returns errMoved if it has done nothing and another try may succeed.
func (o *Registry) try(ctx context.Context, r request) (Batch, error) {
	id := r.Caller.ID
	if b := o.find(id); b != nil {
		return b.serve(r)
	}
	// A single node has every stored subscriber in memory.
	record, err := subscribers.Subscriber{}, store.ErrNotFound
	if o.Cluster != nil {
		ctx, cancel := o.storeCall()
		defer cancel()
		record, err = o.records.Get(ctx, id)
	}
	switch {
	case errors.Is(err, store.ErrNotFound) && r.Op == opRead && r.Reader == readerKey{}:
		return Batch{}, nil
	case errors.Is(err, store.ErrNotFound):
		record = subscribers.Subscriber{ID: id, Owner: r.Caller.Grant.Subject(), Expires: r.Caller.Grant.Expires()}
		err = o.open(record, (*mailbox).save)
	case err != nil:
		err = unavailable(err)
	case !o.orphaned(record):
		answer, err := o.ask(ctx, record.Node, r)
		return answer.Batch, err
	case !o.leaving.Load():
		err = o.adopt(record)
	}
	if err == nil {
		err = errMoved // here, by now
	}
	return Batch{}, err
}

// orphaned is for a record whose mailbox is not on this node.
func (o *Registry) orphaned(record subscribers.Subscriber) bool {
	return o.Cluster == nil || record.Node == o.node || o.Cluster.Gone(record.Node)
}

// answer is a request's outcome as it travels back.
type answer struct {
	Batch        Batch
	Contents     *contents
	Refusal      *refusal
	Moved, Ended bool
}

func (o *Registry) ask(ctx context.Context, node uint64, r request) (a answer, err error) {
	r.Size = min(r.Size, pageSize)
	body, _ := sonic.Marshal(&r) // plain data
	reply, err := o.exchange(ctx, node, body)
	// A move takes as long as its mailbox is large and the nodes are busy.
	for r.moves() && errors.Is(err, cluster.ErrNoAnswer) && !o.Cluster.Gone(node) {
		reply, err = o.exchange(ctx, node, body)
	}
	if err == nil {
		err = sonic.Unmarshal(reply, &a)
	}
	switch {
	case a.Moved, errors.Is(err, cluster.ErrUnreachable), errors.Is(err, cluster.ErrNoAnswer) && r.repeatable():
		return a, errMoved
	case err != nil:
		return a, unavailable(err)
	case a.Ended:
		return a, ErrEnded
	case a.Refusal != nil:
		return a, a.Refusal
	}
	return a, nil
}

func (o *Registry) exchange(ctx context.Context, node uint64, body []byte) ([]byte, error) {
	type outcome struct {
		reply []byte
		err   error
	}
	done := make(chan outcome, 1)
	o.Cluster.Ask(node, cluster.ServicePolling, body, func(reply []byte, err error) { done <- outcome{reply, err} })
	select {
	case result := <-done:
		return result.reply, result.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// serveRemote is bounded by the other nodes' connections, each of which has one
// request out at most.
func (o *Registry) serveRemote(from uint64, body []byte, reply func([]byte)) {
	o.spawn(func() {
		var r request
		var a answer
		err := sonic.Unmarshal(body, &r)
		if err == nil {
			err = o.answer(from, r, &a)
		}
		if a.Moved, a.Ended = errors.Is(err, errMoved), errors.Is(err, ErrEnded); err != nil {
			a.Refusal = &refusal{o.Status(err), err.Error()}
		}
		body, _ = sonic.Marshal(&a) // plain data
		reply(body)
	})
}

func (o *Registry) answer(from uint64, r request, a *answer) (err error) {
	b := o.find(r.Caller.ID)
	switch {
	case r.Op == opWake:
		o.wakeHere(r.Reader)
	case r.Op == opTake:
		err = o.take(from, r.Caller.ID)
	case b == nil:
		err = errMoved
	case r.Op == opSurrender:
		a.Contents = b.surrender(r.After)
	default:
		if r.Caller.Grant, err = o.Verifier.Verify(r.Caller.Token); err == nil && r.Op == opPost {
			err = o.decode(&r)
		}
		if err == nil {
			a.Batch, err = b.serve(r)
		}
	}
	return err
}

// wakeElsewhere wakes a held request on another node, without blocking.
func (o *Registry) wakeElsewhere(key readerKey) {
	body, _ := sonic.Marshal(&request{Op: opWake, Reader: key}) // plain data
	o.Cluster.Ask(key.Node, cluster.ServicePolling, body, func([]byte, error) {})
}

// wakeHere is the other end of wakeElsewhere.
func (o *Registry) wakeHere(key readerKey) {
	o.mu.Lock()
	r := o.remoteReaders[key.Number]
	o.mu.Unlock()
	if r != nil {
		r.wake()
	}
}
