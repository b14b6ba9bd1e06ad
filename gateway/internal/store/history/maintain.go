package history

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	maintainInterval = time.Second
	// expiryDelay is how long an expired publication may stay in memory on a quiet log. No View shows it meanwhile.
	expiryDelay = 5 * time.Second
	// A snapshot is due when it and the log together take logSlack more than twice the history. A publication then
	// pays for about its own size in snapshots, whatever the history's size.
	logSlack = 4 << 20
	// replayOverhead stands for the time that a record takes to replay.
	replayOverhead = 256
	// eraseInterval is how long a dropped publication may stay on disk.
	eraseInterval = time.Hour
	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay  = 2 * time.Second
	retryDelay = 10 * time.Second
)

// maintain lets publications expire on a quiet log, and keeps the log short.
func (l *Log) maintain() {
	// Each node waits a little longer or shorter, so that one usually does the work for all.
	factor := 2.0
	if l.store.Shared() {
		factor += rand.Float64() / 2
	}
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
		if position == checked && !erase {
			continue
		}
		switch err := l.compact(factor, erase); {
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
func (l *Log) compact(factor float64, force bool) error {
	latest, err := l.streams.Latest(l.ctx)
	if err != nil {
		return err
	}
	stream, err := l.streams.Log.State(l.ctx)
	if err != nil {
		return err
	}
	if stream.LastSeq < latest.Position {
		return nil // this is not the log that the snapshot came from
	}
	if stream.FirstSeq < latest.Position { // whoever took the snapshot has not got this far, or has died
		return l.trim(latest)
	}
	taken := stream.Bytes + stream.Msgs*replayOverhead + uint64(latest.Size)
	if !force && float64(taken) < factor*float64(l.Usage().Bytes)+logSlack {
		return nil
	}
	// The trim leaves the last record, which a tick makes an empty one. It also proves that the state is the log's.
	if err := l.tick(l.ctx); err != nil {
		return err
	}
	l.applying.Lock()
	position, im := l.state.position, l.state.image()
	l.applying.Unlock()
	if latest, err = l.streams.Write(l.ctx, latest, position, im); err != nil {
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
