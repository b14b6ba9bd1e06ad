//go:build !linux

package poller

import "time"

// alarm is a Go timer that calls Wake.
type alarm struct{ timer *time.Timer }

func newAlarm(p *Poller) (alarm, error) {
	timer := time.AfterFunc(time.Hour, p.Wake)
	timer.Stop()
	return alarm{timer}, nil
}

func (a alarm) set(d time.Duration) { a.timer.Reset(d) }

func (alarm) is(int) bool { return false }

func (a alarm) close() { a.timer.Stop() }
