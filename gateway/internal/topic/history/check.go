package history

import (
	"context"
	"crypto/sha256"
	"fmt"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Check returns the error that AppendOnce would meet, as far as this node knows now. It stores nothing.
func (h *History) Check(ctx context.Context, p *hub.Publication, key Key) error {
	log := h.log.Load()
	if log == nil {
		return h.explain(errNotStarted)
	}
	change := key.change(p)
	change.Topic, change.Data = p.Topic, appendPublication(nil, p)
	return h.explain(log.Check(ctx, &change))
}

// change returns the change that stores p under k, without its topic and data.
func (k Key) change(p *hub.Publication) stored.Change {
	if k.Request == "" {
		return stored.Change{Kind: stored.Append}
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", p.Topic, k.Request, k.Index))
	return stored.Change{Kind: stored.AppendOnce, Key: stored.Key(sum[:]), Checksum: checksum(p.Fields())}
}
