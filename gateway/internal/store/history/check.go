package history

import (
	"context"
	"fmt"
)

// Check returns the error that storing c would meet, as far as this node knows now. It stores nothing.
func (l *Log) Check(ctx context.Context, c *Change) error {
	if err := l.checkSize(c); err != nil {
		return err
	}
	if c.Kind == AppendOnce && l.keyIsTaken(c) {
		return ErrKeyReused
	}
	if l.store.Full() { // or it was, so look again
		_, err := l.store.Grow(ctx, c.maxSize(), func() (uint64, error) { return 0, nil })
		return err
	}
	return nil
}

func (l *Log) checkSize(c *Change) error {
	if limit := int(l.writer.maxPayload.Load()) - headerSize; c.maxSize() > limit {
		return fmt.Errorf("%w: NATS's max_payload leaves room for %d bytes", ErrTooLarge, limit)
	}
	if limit := l.opts.MaxBytes / 2; len(c.Data) > limit {
		return fmt.Errorf("%w: it may take %d bytes, half of --max-history-bytes", ErrTooLarge, limit)
	}
	return nil
}

// keyIsTaken reports whether c's key stands for other content. An expired key stays in the state until the next record.
func (l *Log) keyIsTaken(c *Change) bool {
	oldest := l.opts.Now().Add(-max(l.opts.TTL, minKeyLifetime)).UnixNano()
	l.mu.RLock()
	defer l.mu.RUnlock()
	first := l.state.keys[c.Key]
	return first != nil && first.checksum != c.Checksum && first.time > oldest
}
