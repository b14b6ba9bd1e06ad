package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// keys names the publications of one call, in order.
type keys struct {
	request  string // the Idempotency-Key header
	perTopic map[string]int
}

func (k *keys) next(topic []byte) history.Key {
	if k.request == "" {
		return history.Key{}
	}
	if k.perTopic == nil {
		k.perTopic = map[string]int{}
	}
	key := history.Key{Request: k.request, Index: k.perTopic[string(topic)]}
	k.perTopic[string(topic)]++
	return key
}

// appends is the publications of one call that go to history topics. They are
// submitted without waiting for each other, so that they share writes.
type appends struct {
	server   *Server
	keys     keys
	inFlight sync.WaitGroup

	mu       sync.Mutex
	receipts map[int]history.Receipt // by item
	failed   int
	err      error // the first failure
}

// add submits an item of the call. While the store's queue is full it waits, until ctx ends.
func (a *appends) add(ctx context.Context, item int, p *hub.Publication) error {
	if a.receipts == nil {
		a.receipts = map[int]history.Receipt{}
	}
	key := a.keys.next(p.Topic)
	done := func(receipt history.Receipt, err error) {
		defer a.inFlight.Done()
		a.mu.Lock()
		defer a.mu.Unlock()
		a.receipts[item] = receipt
		if err != nil {
			a.failed, a.err = a.failed+1, cmp.Or(a.err, err)
		}
	}
	for {
		if err := a.failure(); err != nil {
			return err
		}
		a.inFlight.Add(1)
		err := a.server.history().AppendOnce(p, key, done)
		if err != nil {
			a.inFlight.Done()
		}
		if !errors.Is(err, a.server.limits.QueueBytes) || ctx.Err() != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (a *appends) failure() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.err
}

// wait returns the first failure, once the store has answered for every item so far.
func (a *appends) wait() error {
	a.inFlight.Wait()
	return a.failure()
}

// appendReceipts appends the members of the answer that say where the items are
// stored, if any is. It is called after wait.
func (a *appends) appendReceipts(dst []byte, items int, many bool) []byte {
	switch {
	case len(a.receipts) == 0:
		return dst
	case !many:
		return appendReceipt(append(dst, ','), a.receipts[0])
	}
	dst = append(dst, `,"positions":[`...)
	for i := range items {
		if receipt, stored := a.receipts[i]; stored {
			dst = append(appendReceipt(append(dst, '{'), receipt), "},"...)
		} else {
			dst = append(dst, "null,"...)
		}
	}
	return append(dst[:len(dst)-1], ']')
}

func appendReceipt(dst []byte, r history.Receipt) []byte {
	dst = fmt.Appendf(dst, `"epoch":%q,"offset":%d`, r.Epoch, r.Offset)
	if r.Repeat {
		dst = append(dst, `,"repeat":true`...)
	}
	return dst
}
