package drive

import (
	"math"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// A worker is one event loop and the members on it. Once the loop has work, only the loop touches the worker.
type worker struct {
	*setting
	loop    *wire.Loop
	rooms   []*room // those that it sends in
	members []*member

	payload []byte // of the next message
	tail    string // what must follow a stamp

	dialing bool
	dialed  int
	sending bool
	stopped bool
	pace    pace

	tally     tally
	lastEvent int64
	latency   result.Latency
	// Deliveries that were sent together and read together have one latency, which is recorded once.
	streak      time.Duration
	streakCount int64
}

// setting is what all of a run's workers read and none writes.
type setting struct {
	id      string
	plan    *plan
	targets []*client.Target
}

// tally counts from the start of the run.
type tally struct {
	ready, sent, delivered, superseded int64
	scheduled, late                    int64
	faults                             result.Faults
}

func (t *tally) add(other tally) {
	t.ready += other.ready
	t.sent += other.sent
	t.delivered += other.delivered
	t.superseded += other.superseded
	t.scheduled += other.scheduled
	t.late += other.late
	t.faults.Add(other.faults)
}

// pace is a fixed schedule, which does not slip when the server or the generator does.
type pace struct {
	start, end int64
	interval   float64 // nanoseconds; 0 in a closed loop
	taken      int
}

func (p *pace) due() int64 { return p.start + int64(float64(p.taken)*p.interval) }

func startWorker(s *setting) (*worker, error) {
	w := &worker{setting: s}
	if s.plan.sends() {
		w.payload = []byte(strings.Repeat("x", s.plan.PayloadBytes))
		w.tail = string(w.payload[stampSize:]) + `"`
	}
	var err error
	w.loop, err = wire.Start(w.tick)
	return w, err
}

// schedule gives the worker its part of the plan's rate.
func (w *worker) schedule(start, end int64, own, all int) {
	w.pace = pace{start: start, end: end}
	if w.plan.Rate > 0 && own > 0 {
		w.pace.interval = float64(time.Second) / w.plan.Rate * float64(all) / float64(own)
	}
}

func (w *worker) startDialing(start int64) {
	w.dialing = true
	if !w.plan.sends() {
		w.schedule(start, math.MaxInt64, len(w.members), w.plan.sockets())
	}
}

func (w *worker) startSending(start, end int64) {
	w.sending = len(w.rooms) > 0
	w.schedule(start, end, len(w.rooms), w.plan.rooms())
	if shared := w.plan.Shared; w.plan.Rate > 0 || (shared != nil && !shared.Sends) {
		return
	}
	for _, r := range w.rooms {
		r.sent += (w.plan.InFlight - r.sent%w.plan.InFlight) % w.plan.InFlight // the warm-up may have ended within a turn
		for slot := range w.plan.InFlight {
			w.send(r, uint16(slot), wire.Now())
		}
	}
}

// stopSending sends what is still due, so that a late generator does not thin out the schedule's end.
func (w *worker) stopSending() {
	w.tick()
	w.sending = false
}

// tick does what is due, a bounded amount at a time, and returns when more will be.
func (w *worker) tick() int64 {
	const most = 256
	if !w.dialing && (!w.sending || w.plan.Rate == 0) {
		return 0
	}
	for range most {
		at := wire.Now()
		if w.pace.interval > 0 {
			due := w.pace.due()
			if due >= w.pace.end {
				w.sending = false
				return 0
			}
			if due > at {
				return due
			}
			w.tally.scheduled++
			if time.Duration(at-due) > result.LateAfter {
				w.tally.late++
			}
			at = due
		}
		if !w.step(at) {
			return 0
		}
		w.pace.taken++
	}
	return wire.Now()
}

// step dials or sends once, if it may.
func (w *worker) step(at int64) bool {
	if w.sending {
		w.send(w.rooms[w.pace.taken%len(w.rooms)], 0, at)
		return true
	}
	w.dialing = w.dialed < len(w.members)
	full := w.pace.interval == 0 && w.dialed-int(w.tally.ready) >= max(w.plan.Dialing/w.plan.Loops, 1)
	if !w.dialing || full {
		return false
	}
	w.dialed++
	w.members[w.dialed-1].dial(at)
	return true
}

// finish notes that this loop's share of a room has received the message in a slot.
func (w *worker) finish(r *room, slot uint16) {
	if w.plan.Rate > 0 || w.stopped || r.finished[slot].Add(1) < r.shares {
		return
	}
	r.finished[slot].Store(0)
	if r.owner == w {
		w.refill(r, slot)
	} else {
		r.owner.loop.Post(func() { r.owner.refill(r, slot) })
	}
}

// refill sends a closed loop's next message.
func (w *worker) refill(r *room, slot uint16) {
	if shared := w.plan.Shared; shared != nil && (!shared.Sends || r.sent >= shared.Messages) {
		return
	}
	if now := wire.Now(); w.sending && now < w.pace.end {
		w.send(r, slot, now)
	}
}

// send lets the senders take turns by whole windows, so that a burst leaves in one write.
func (w *worker) send(r *room, slot uint16, at int64) {
	turn := r.sent / w.plan.InFlight % len(r.senders)
	from := r.senders[turn]
	stamp{room: r.id, sender: uint8(turn), number: from.sent, slot: slot, time: at}.put(w.payload)
	m := client.Message{Topic: r.topic(r.sent % w.plan.Topics), Payload: w.payload, Number: from.sent}
	if w.plan.protocol.Addressed {
		m.Peer = r.addressee(turn).peer
	}
	from.session.Publish(m)
	from.sent++
	r.sent++
	w.tally.sent++
}

func (w *worker) observe(latency time.Duration) {
	if latency >>= 10; latency != w.streak { // in units of about a microsecond
		w.endStreak()
		w.streak = latency
	}
	w.streakCount++
}

func (w *worker) endStreak() {
	if w.streakCount > 0 {
		w.latency.Record(w.streak<<10, w.streakCount)
		w.streakCount = 0
	}
}

// takeLatency returns what was observed since the last call.
func (w *worker) takeLatency() result.Latency {
	w.endStreak()
	taken := w.latency
	w.latency = result.Latency{}
	return taken
}
