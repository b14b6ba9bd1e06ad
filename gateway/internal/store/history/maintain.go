package history

import (
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	maintainInterval = time.Second
	// expiryDelay is how long an expired publication may stay in memory on a quiet log. No View shows it meanwhile.
	expiryDelay = 5 * time.Second
	// eraseInterval is how long a dropped publication may stay on disk.
	eraseInterval = time.Hour
	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay  = 2 * time.Second
	retryDelay = 10 * time.Second
)

// maintain lets publications expire on a quiet log, and keeps the log short.
func (l *Log) maintain() {
	var checked uint64 // the position at the last check
	erased, erasedDrops := l.opts.Now(), 0
	for store.Sleep(l.ctx, maintainInterval); l.ctx.Err() == nil; store.Sleep(l.ctx, maintainInterval) {
		now := l.opts.Now()
		l.mu.RLock()
		s := l.state
		needsTick := s.id == 0 || s.overdue(now.Add(-expiryDelay).UnixNano(), l.opts.TTL)
		position, drops := s.position, s.drops
		l.mu.RUnlock()
		if needsTick {
			_ = l.tick(l.ctx) // the next round tries again
		}
		erase := drops != erasedDrops && now.Sub(erased) >= eraseInterval
		if position == checked && !erase && !l.store.Full() {
			continue
		}
		switch err := l.compact(erase); {
		case err == nil && erase:
			checked, erased, erasedDrops = position, now, drops
		case err == nil:
			checked = position
		case !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrUnavailable) && l.ctx.Err() == nil:
			l.store.Logger.Warn("cannot take a snapshot of the history, so its log keeps growing", "error", err)
			store.Sleep(l.ctx, retryDelay)
		}
	}
}

// compact takes a snapshot if one is due or forced, and trims the log.
func (l *Log) compact(force bool) error {
	latest, due, err := l.streams.Due(l.ctx, l.Usage().Bytes, force)
	switch due {
	case log.NotDue:
		return err
	case log.TrimDue:
		return l.trim(latest)
	case log.SnapshotDue:
	}
	// A trim keeps the log's last record, so write a tick, which holds no publication. Applying the tick also confirms
	// that this node's state matches the log.
	if err := l.tick(l.ctx); err != nil {
		return err
	}
	l.applying.Lock()
	position, im := l.state.position, l.state.image()
	l.applying.Unlock()
	latest, err = l.streams.Write(l.ctx, latest, position, im)
	if err != nil {
		return err
	}
	return l.trim(latest)
}

func (l *Log) trim(latest log.Snapshot) error {
	if l.store.Shared() {
		store.Sleep(l.ctx, trimDelay)
	}
	return l.streams.Trim(l.ctx, latest)
}
