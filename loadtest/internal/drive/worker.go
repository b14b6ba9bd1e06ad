package drive

import (
	"math"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// maxStepsPerTick keeps a schedule that has fallen behind from holding up the reads.
const maxStepsPerTick = 256

// A worker is one event loop and the members on it. Once the loop has work, only the loop touches the worker.
type worker struct {
	plan    *plan // read-only
	loop    *wire.Loop
	rooms   []*room // those that it sends in
	members []*member

	payload []byte // scratch space for a message

	dialing  bool
	dialed   int
	sending  bool
	stopped  bool
	schedule schedule
	drops    drops
	// unfinished counts the messages of an interleaved burst that some subscriber still lacks.
	unfinished int

	counters  counters
	lastEvent int64
	latency   result.Latency
	// Deliveries that were sent together and read together have one latency, which is recorded once.
	pendingLatency time.Duration
	pendingCount   int64
}

// counters count from the start of a stage, and faults from the start of the run.
type counters struct {
	result.Counts
	ready, scheduled, late, dropped int64
}

func (t *counters) add(other counters) {
	t.Add(other.Counts)
	t.ready += other.ready
	t.scheduled += other.scheduled
	t.late += other.late
	t.dropped += other.dropped
}

// A schedule has fixed times, which do not slip when the server or the generator does.
type schedule struct {
	start, end int64
	interval   float64 // nanoseconds; 0 in a closed loop
	taken      int
}

// newSchedule returns a worker's part of a rate: it has own of all the things that the rate is spread over.
func newSchedule(start, end int64, rate float64, own, all int) schedule {
	s := schedule{start: start, end: end}
	if rate > 0 && own > 0 {
		s.interval = float64(time.Second) / rate * float64(all) / float64(own)
	}
	return s
}

func (p *schedule) due() int64 { return p.start + int64(float64(p.taken)*p.interval) }

func (w *worker) startDialing(start int64, sockets int) {
	w.dialing = true
	if !w.plan.sends() {
		w.schedule = newSchedule(start, math.MaxInt64, w.plan.Rate, len(w.members), sockets)
	}
}

func (w *worker) startSending(start, end int64) {
	w.sending = len(w.rooms) > 0
	w.schedule = newSchedule(start, end, w.plan.Rate, len(w.rooms), w.plan.rooms())
	w.drops.schedule = newSchedule(start, end, w.plan.DropRate, len(w.drops.members), w.plan.droppable())
	if shared := w.plan.Shared; w.plan.Rate > 0 || (shared != nil && !shared.Sends) {
		return
	}
	for _, r := range w.rooms {
		r.sent += (w.plan.InFlight - r.sent%w.plan.InFlight) % w.plan.InFlight // the warm-up may have ended within a turn
	}
	w.fillWindows(wire.Now())
}

// fillWindows sends a message for each slot of each room, alternating between the rooms.
func (w *worker) fillWindows(at int64) {
	for slot := range w.plan.InFlight {
		for _, r := range w.rooms {
			w.send(r, uint16(slot), at)
		}
	}
	w.unfinished = w.plan.InFlight * len(w.rooms)
}

// stopSending sends what is still due, so that a late generator does not thin out the schedule's end.
func (w *worker) stopSending() {
	w.dialOrSend()
	w.sending = false
}

// tick does what is due, and returns when more will be, or 0 if nothing is scheduled.
func (w *worker) tick() int64 { return earlier(w.dialOrSend(), w.dropOrResume()) }

// earlier returns the earlier of two times, of which 0 is never.
func earlier(a, b int64) int64 {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

// dialOrSend does a bounded amount of what is due, and returns when more will be.
func (w *worker) dialOrSend() int64 {
	if !w.dialing && (!w.sending || w.plan.Rate == 0) {
		return 0
	}
	for range maxStepsPerTick {
		at := wire.Now()
		if w.schedule.interval > 0 {
			due := w.schedule.due()
			if due >= w.schedule.end {
				w.sending = false
				return 0
			}
			if due > at {
				return due
			}
			w.counters.scheduled++
			if time.Duration(at-due) > result.LateAfter {
				w.counters.late++
			}
			at = due
		}
		if !w.step(at) {
			return 0
		}
		w.schedule.taken++
	}
	return wire.Now()
}

// step dials or sends once, if it may.
func (w *worker) step(at int64) bool {
	if w.sending {
		w.send(w.rooms[w.schedule.taken%len(w.rooms)], 0, at)
		return true
	}
	w.dialing = w.dialed < len(w.members)
	full := w.schedule.interval == 0 && w.dialed-int(w.counters.ready) >= max(w.plan.Dialing/w.plan.Loops, 1)
	if !w.dialing || full {
		return false
	}
	w.dialed++
	w.members[w.dialed-1].dial(at)
	return true
}

// finish notes that this loop's partition of a room has received the message in a slot.
func (w *worker) finish(r *room, slot uint16) {
	if w.plan.Rate > 0 || w.stopped || r.finished[slot].Add(1) < r.partitions {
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
	switch now := wire.Now(); {
	case !w.sending || now >= w.schedule.end:
	case !w.plan.interleaved:
		w.send(r, slot, now)
	case w.unfinished > 1:
		w.unfinished--
	default:
		w.fillWindows(now)
	}
}

// send lets the senders take turns by whole windows, so that a burst leaves in one write.
func (w *worker) send(r *room, slot uint16, at int64) {
	turn := r.sent / w.plan.InFlight % w.plan.Senders
	from := r.senders[turn]
	w.payload = w.plan.payloads.append(w.payload[:0], stamp{room: r.id, sender: uint8(turn), number: from.sent, slot: slot, time: at})
	m := client.Message{Topic: r.topics[int(from.sent)%len(r.topics)], Payload: w.payload, Number: from.sent}
	if w.plan.protocol.Addressed {
		m.Peer = r.addressee(turn).peer
	}
	session := from.session
	if w.plan.interleaved && !w.plan.protocol.OneTopic {
		session = w.rooms[0].senders[turn].session
	}
	session.Publish(m)
	from.sent++
	r.sent++
	w.counters.Sent++
}

func (w *worker) observe(latency time.Duration) {
	latency >>= 10
	if latency != w.pendingLatency { // in units of about a microsecond
		w.recordPending()
		w.pendingLatency = latency
	}
	w.pendingCount++
}

func (w *worker) recordPending() {
	if w.pendingCount > 0 {
		w.latency.Record(w.pendingLatency<<10, w.pendingCount)
		w.pendingCount = 0
	}
}

// takeLatency returns what was observed since the last call.
func (w *worker) takeLatency() result.Latency {
	w.recordPending()
	taken := w.latency
	w.latency = result.Latency{}
	return taken
}
