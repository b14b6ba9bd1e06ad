package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// item is one publication of a call. It is read again when it is needed, since a call may have very many.
type item struct {
	object  []byte
	members jsonscan.Members // of object, or nil
	stored  bool             // its topic has a history
	key     hub.Key
	receipt hub.Receipt // written before the item's outcome is sent
}

// appends follows the items of one call that go to history topics. They do not wait for each other, so that they
// share writes.
type appends struct {
	outcomes        chan error // has room for all
	pending, failed int
	err             error // the first failure
}

// publish publishes an item after the earlier ones. While a queue is full it waits, until ctx ends or the deadline
// passes. A context with that deadline would cost a call more than its publication does.
func (a *appends) publish(ctx context.Context, deadline time.Time, s *Server, it *item, p *hub.Publication) error {
	later := func() func(hub.Receipt, error) {
		outcomes := a.outcomes
		return func(receipt hub.Receipt, err error) {
			it.receipt = receipt
			outcomes <- err
		}
	}
	for ; ; time.Sleep(time.Millisecond) { // the queues for NATS and the history give no signal
		if s.hub.Congested() {
			patience, cancel := context.WithDeadline(ctx, deadline)
			s.hub.AwaitRoom(patience)
			cancel()
		}
		patient := ctx.Err() == nil && time.Now().Before(deadline)
		err := a.collect(!it.stored)
		if err == nil {
			err = s.hub.Publish(nil, p, hub.PublishOptions{Key: it.key}, later)
		}
		if err == nil && it.stored {
			a.pending++
		}
		if !errors.Is(err, s.limits.QueueBytes) || !patient {
			return err
		}
	}
}

// collect takes the store's answers so far, or waits for all, and returns the first failure.
func (a *appends) collect(all bool) error {
	for ; a.pending > 0 && (all || len(a.outcomes) > 0); a.pending-- {
		if err := <-a.outcomes; err != nil {
			a.failed++
			a.err = cmp.Or(a.err, err)
		}
	}
	return a.err
}

// appendPositions appends the member of an array's answer that says where each item is stored.
func appendPositions(dst []byte, items []item) []byte {
	dst = append(dst, `,"positions":[`...)
	for i := range items {
		if items[i].stored {
			dst = append(appendReceipt(append(dst, '{'), items[i].receipt), "},"...)
		} else {
			dst = append(dst, "null,"...)
		}
	}
	return append(dst[:len(dst)-1], ']')
}

func appendReceipt(dst []byte, r hub.Receipt) []byte {
	dst = fmt.Appendf(dst, `"epoch":%q,"offset":%d`, r.Epoch, r.Offset)
	if r.Repeat {
		dst = append(dst, `,"repeat":true`...)
	}
	return dst
}
