package history

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
)

// Append implements hub.History.
func (h *History) Append(p *hub.Publication, key hub.Key, done func(hub.Receipt, error)) error {
	o, err := h.opened()
	if err != nil {
		return err
	}
	rule := h.hub.RuleOf(p.Topic)
	pub, err := h.prepare(make([]byte, 0, p.Size()+envelopeBytes), p, key, rule)
	if err != nil {
		return err
	}
	account := p.Account
	cost, err := h.charge(o, account, p.Topic, &pub, rule.Pool)
	if err != nil {
		return err
	}
	f := o.feeds[stored.PartitionOf(p.Topic, len(o.feeds))]
	err = f.partition.Append(p.Topic, pub, func(result stored.Result, err error) {
		account.Add(limit.HistoryWrites, -cost)
		if err != nil {
			done(hub.Receipt{}, h.noteFailure(err))
		} else {
			done(f.receiptOf(result), nil)
		}
	})
	if err != nil {
		account.Add(limit.HistoryWrites, -cost)
	}
	return h.explain(err)
}

// receiptOf runs on the feed's goroutine, unless the result is a repeat.
func (f *feed) receiptOf(result stored.Result) (receipt hub.Receipt) {
	if result.Repeat {
		receipt.Epoch, receipt.Repeat = result.Epoch.String(), true
	} else {
		receipt = f.receipt
	}
	receipt.Offset, receipt.Mark.Serial = result.Offset, result.Serial
	if receipt.Mark.Form == nil {
		f.open.gate.RLock()
		defer f.open.gate.RUnlock()
		places, own := f.open.places(nil), f.partition.Index
		places[own] = places[own].with(result.Topic, result.Serial)
		receipt.Mark.Form = formOf(places, own, result.Topic)
	}
	return receipt
}

// Check implements hub.History.
func (h *History) Check(ctx context.Context, p *hub.Publication, key hub.Key) error {
	o, err := h.opened()
	if err != nil {
		return err
	}
	var room [512]byte
	pub, err := h.prepare(room[:0], p, key, h.hub.RuleOf(p.Topic))
	if err != nil {
		return err
	}
	return h.explain(o.Of(p.Topic).Check(ctx, p.Topic, pub))
}

// prepare returns what stores p under key. Its data is appended to room.
func (h *History) prepare(room []byte, p *hub.Publication, key hub.Key, rule *rules.Rule) (stored.Publication, error) {
	pub := stored.Publication{Data: appendPublication(room, p), Retention: retentionOf(rule)}
	if most := rule.Pool.MaxBytes / 2; len(pub.Data) > most {
		return pub, h.explain(fmt.Errorf("%w: it may take %d bytes, half of %s", stored.ErrTooLarge, most, settingOf(rule.Pool)))
	}
	pub.Owner, pub.Term = ownerNamed(p.Sender.User), key.Term
	if key.Request != "" {
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", p.Topic, key.Request, key.Index))
		pub.Keyed, pub.Key, pub.Checksum = true, stored.Key(sum[:]), checksum(p.Fields())
	}
	return pub, nil
}

func settingOf(pool rules.Pool) string {
	if pool.Name == "" {
		return "--max-history-bytes"
	}
	return "its rule's max-history-bytes"
}

// noteFailure counts a write that failed, and logs one a second at most.
func (h *History) noteFailure(err error) error {
	if !errors.Is(err, stored.ErrKeyReused) {
		h.failures.Inc()
		if now := time.Now().Unix(); h.lastWarning.Swap(now) != now {
			h.server.Log.Warn("cannot store a publication in the history", "error", err)
		}
	}
	return h.explain(err)
}

// Clear implements hub.History.
func (h *History) Clear(ctx context.Context, topic string) error {
	return h.change(func(o *opened) error { return o.Of([]byte(topic)).Clear(ctx, []byte(topic)) })
}

// Remove implements hub.History.
func (h *History) Remove(ctx context.Context, topic string, offset uint64) error {
	return h.change(func(o *opened) error { return o.Of([]byte(topic)).Remove(ctx, []byte(topic), offset) })
}

// Break implements hub.History.
func (h *History) Break(ctx context.Context, pattern string) error {
	return h.BreakScope(ctx, stored.Scope{Pattern: pattern})
}

// Fence implements hub.History.
func (h *History) Fence(ctx context.Context, term uint64) error {
	return h.change(func(o *opened) error { return o.Fence(ctx, term) })
}

func (h *History) change(do func(*opened) error) error {
	o, err := h.opened()
	if err != nil {
		return err
	}
	return h.explain(do(o))
}
