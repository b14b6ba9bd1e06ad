package history

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Append implements hub.History.
func (h *History) Append(p *hub.Publication, key hub.Key, done func(hub.Receipt, error)) error {
	change := changeFor(p, key)
	cost, err := h.charge(p.Account, &change)
	if err != nil {
		return err
	}
	account := p.Account
	err = h.submit(change, func(result stored.Result, err error) {
		account.Add(limit.HistoryWrites, -cost)
		position := hub.Position{Epoch: epochName(result.ID, result.Epoch), Offset: result.Offset}
		done(hub.Receipt{Position: position, Repeat: result.Repeat}, h.noteFailure(err))
	})
	if err != nil {
		account.Add(limit.HistoryWrites, -cost)
	}
	return err
}

// Check implements hub.History.
func (h *History) Check(ctx context.Context, p *hub.Publication, key hub.Key) error {
	log := h.log.Load()
	if log == nil {
		return h.explain(errNotStarted)
	}
	return h.explain(log.Check(ctx, new(changeFor(p, key))))
}

// changeFor returns the change that stores p under key.
func changeFor(p *hub.Publication, key hub.Key) stored.Change {
	change := stored.Change{Kind: stored.Append, Topic: p.Topic, Data: appendPublication(make([]byte, 0, p.Size()+envelopeBytes), p)}
	if key.Request != "" {
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", p.Topic, key.Request, key.Index))
		change.Kind, change.Key, change.Checksum = stored.AppendOnce, stored.Key(sum[:]), checksum(p.Fields())
	}
	return change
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

// Clear implements hub.History.
func (h *History) Clear(ctx context.Context, topic string) error {
	result := make(chan error, 1)
	err := h.submit(stored.Change{Kind: stored.Clear, Topic: []byte(topic)}, func(_ stored.Result, err error) { result <- h.explain(err) })
	if err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return h.explain(store.Classify(ctx.Err()))
	}
}
