package history

import (
	"context"
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Append implements hub.History.
func (h *History) Append(p *hub.Publication, done func(offset uint64, err error)) error {
	return h.append(stored.Change{Kind: stored.Append}, p, func(result stored.Result, err error) {
		err = h.noteFailure(err)
		if done != nil {
			done(result.Offset, err)
		}
	})
}

// Key names one publication of a request that may be retried. The zero Key names none.
type Key struct {
	// Request is the caller's idempotency key.
	Request string
	// Index counts the request's earlier publications to the same topic.
	Index int
}

// Receipt says where a publication is stored.
type Receipt struct {
	Position
	// Repeat says that an earlier publication had the same key, and that this one was dropped in its favour.
	Repeat bool
}

// AppendOnce is Append for a caller that may retry, or that wants the whole position.
func (h *History) AppendOnce(p *hub.Publication, key Key, done func(Receipt, error)) error {
	return h.append(key.change(p), p, func(result stored.Result, err error) {
		done(Receipt{Position{epochName(result.ID, result.Epoch), result.Offset}, result.Repeat}, h.noteFailure(err))
	})
}

func (h *History) append(change stored.Change, p *hub.Publication, done func(stored.Result, error)) error {
	var room [512]byte // most publications fit, and then allocate nothing here
	change.Topic, change.Data = p.Topic, appendPublication(room[:0], p)
	if p.Account == nil {
		return h.submit(change, done)
	}
	release, err := h.charge(p.Account, &change)
	if err != nil {
		return err
	}
	err = h.submit(change, func(result stored.Result, err error) {
		release()
		done(result, err)
	})
	if err != nil {
		release()
	}
	return err
}

func (h *History) submit(change stored.Change, done func(stored.Result, error)) error {
	log := h.log.Load()
	if log == nil {
		return h.explain(errNotStarted)
	}
	return h.explain(log.Submit(change, done))
}

// noteFailure counts a write that failed, and logs one a second at most.
func (h *History) noteFailure(err error) error {
	if err != nil && !errors.Is(err, stored.ErrKeyReused) {
		h.failures.Inc()
		if now := time.Now().Unix(); h.lastWarning.Swap(now) != now {
			h.server.Log.Warn("cannot store a publication in the history", "error", err)
		}
	}
	return h.explain(err)
}

// Clear drops a topic's publications on all nodes. Its epoch stays and its offsets go on, so that a subscriber who
// has missed nothing still recovers.
func (h *History) Clear(ctx context.Context, topic string) error {
	result := make(chan error, 1)
	err := h.submit(stored.Change{Kind: stored.Clear, Topic: []byte(topic)}, func(_ stored.Result, err error) { result <- h.explain(err) })
	if err != nil {
		return err
	}
	return h.await(ctx, result)
}

func (h *History) await(ctx context.Context, result <-chan error) error {
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return h.explain(store.Classify(ctx.Err()))
	}
}
