package drive

import (
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

const (
	// dropEvery is how often the reconnect workload drops each subscriber by default.
	dropEvery = 2 * time.Second
	// offlineFor is how long a dropped subscriber stays away, missing what is sent meanwhile.
	offlineFor = 200 * time.Millisecond
)

// drops resets the connections of one worker's subscribers in turn, and resumes them. Senders are never dropped,
// because nobody could tell whether their last messages had reached the server.
type drops struct {
	members  []*member // the subscribers that do not send
	next     int
	schedule schedule
	offline  []*member // in the order of their resumedAt, which is still to come
}

func (p *plan) checkDrops() error {
	switch {
	case p.DropRate == 0:
		return nil
	case !isRate(p.DropRate):
		return fmt.Errorf("the drop rate must be from 0.001 to 1e9 a second, not %v", p.DropRate)
	case !p.sends() || p.Topics > 1:
		return errors.New("dropping connections needs a workload with messages, and one topic in each room")
	case p.droppable() == 0:
		return errors.New("senders are never dropped, so a room needs more subscribers than senders")
	}
	for _, protocol := range p.protocols {
		if !protocol.Resumes {
			return fmt.Errorf("the %s protocol cannot resume after a dropped connection: take centrifuge or events", protocol.Name)
		}
	}
	return nil
}

// droppable counts the subscribers that do not send.
func (p *plan) droppable() int { return p.sockets() - p.rooms()*p.Senders }

// dropOrResume does a bounded amount of what is due, and returns when more will be, or 0 if nothing is scheduled.
func (w *worker) dropOrResume() (next int64) {
	d := &w.drops
	if d.schedule.interval == 0 {
		return 0
	}
	now := wire.Now()
	for range maxStepsPerTick {
		if len(d.offline) == 0 || d.offline[0].resumedAt > now {
			break
		}
		if err := d.offline[0].session.(client.Resumer).Resume(); err != nil {
			d.offline[0].Fail(err)
		}
		d.offline = d.offline[1:]
	}
	// A generator that has fallen behind does not make up for it after the end.
	if due := d.schedule.due(); due < d.schedule.end && (now < d.schedule.end || d.schedule.taken == 0) {
		for steps := 0; d.schedule.due() <= now && steps < maxStepsPerTick; steps++ {
			d.schedule.taken++
			w.dropNext(now)
		}
		next = d.schedule.due()
	}
	if len(d.offline) > 0 {
		next = earlier(next, d.offline[0].resumedAt)
	}
	return next
}

// dropNext drops the subscriber whose turn it is, unless it has not come back from its last drop.
func (w *worker) dropNext(now int64) {
	d := &w.drops
	m := d.members[d.next%len(d.members)]
	d.next++
	if m.ready && m.session.(client.Resumer).Drop() {
		m.ready, m.resumedAt = false, now+int64(offlineFor)
		d.offline = append(d.offline, m)
		w.counters.dropped++
	}
}
