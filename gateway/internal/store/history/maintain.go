package history

import (
	"context"
	"io"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	maintainInterval = time.Second
	// expiryDelay is how long an expired publication may stay in memory on a quiet log. No View shows it meanwhile.
	expiryDelay = 5 * time.Second
	// eraseInterval is how long a dropped publication may stay on disk.
	eraseInterval = time.Hour
)

func (l *Log) newCompactor() *log.Compactor {
	return log.NewCompactor(l.streams, log.CompactRules{
		Name: "the history", Size: func() int { return l.Usage().Bytes }, Capture: l.capture, TrimDelay: 2 * time.Second,
	})
}

// maintain lets publications expire on a quiet log, and tells the compactor when to look.
func (l *Log) maintain(ctx context.Context) {
	var checked uint64 // the position at the last check
	erased, erasedDrops := l.opts.Now(), 0
	for wait.Sleep(ctx, maintainInterval) {
		now := l.opts.Now()
		l.mu.RLock()
		s := l.state
		needsTick := s.id == 0 || s.overdue(now.Add(-expiryDelay).UnixNano(), l.opts.TTL)
		position, drops := s.position, s.drops
		l.mu.RUnlock()
		if needsTick {
			_ = l.tick(ctx) // the next round tries again
		}
		switch {
		case drops != erasedDrops && now.Sub(erased) >= eraseInterval:
			erased, erasedDrops = now, drops
			l.compactor.Force()
		case position != checked:
			checked = position
			l.compactor.Wake()
		}
	}
}

func (l *Log) capture(ctx context.Context) (uint64, io.WriterTo, error) {
	// A trim keeps the log's last record, so write a tick, which holds no publication. Applying the tick also confirms
	// that this node's state matches the log.
	if err := l.tick(ctx); err != nil {
		return 0, nil, err
	}
	l.applying.Lock()
	defer l.applying.Unlock()
	return l.state.position, l.state.image(), nil
}
