package drive

import (
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// A room is a group of subscribers and their senders. A large one is split into partitions, one for each loop.
type room struct {
	id      uint32
	name    string
	owner   *worker // runs the senders
	members []*member
	senders []*member
	sent    int // decides whose turn it is, and the topic; owned by owner

	partitions int32
	// finished counts, for each slot of the window, the partitions that have received its message.
	finished []atomic.Int32
}

// topic names the room's i-th topic, within the peers protocol's 30 characters.
func (r *room) topic(i int) string {
	if i == 0 {
		return r.name
	}
	return r.name + "." + strconv.FormatInt(int64(i), 36)
}

// A partition is the part of a room on one loop. It keeps other cores out of the path of a delivery.
type partition struct {
	audience int32
	received []int32 // by slot
}

// A member is one connection. It belongs to its worker.
type member struct {
	worker    *worker
	room      *room
	partition *partition // nil if it only sends
	cursors   []cursor   // by sender

	serial   int // in the run
	protocol int // an index into the plan's protocols
	session  client.Session
	dialed   int64
	ready    bool
	peer     int64
	sent     uint32

	resumedAt int64 // the end of its last time offline; 0 if it was never dropped
}

// Ready counts the member as connected.
func (m *member) Ready(peer int64) {
	if m.ready {
		return
	}
	m.ready, m.peer = true, peer
	w := m.worker
	w.lastEvent = wire.Now()
	if m.resumedAt != 0 {
		w.counters.resumed++
		return
	}
	w.counters.ready++
	if !w.plan.sends() {
		w.observe(time.Duration(w.lastEvent - m.dialed))
	}
}

// Deliver checks and counts one payload. It runs for every delivery, so it allocates nothing and reads no clock.
func (m *member) Deliver(payload []byte) bool {
	w := m.worker
	if m.partition == nil || len(payload) < len(w.tail)+stampSize {
		return false
	}
	s, ok := readStamp(payload)
	if !ok || !m.expects(s) || string(payload[stampSize:stampSize+len(w.tail)]) != w.tail {
		return false
	}
	c := &m.cursors[s.sender]
	if w.plan.protocol.LatestWins && s.number > c.next {
		w.counters.superseded += int64(s.number - c.next)
		c.next = s.number
	}
	switch c.accept(s.number) {
	case repeated:
		w.counters.faults.Repeated++
		return true
	case reordered:
		w.counters.faults.Reordered++
	case inOrder:
	}
	w.counters.delivered++
	w.lastEvent = w.loop.ReadAt()
	age := s.age(w.lastEvent)
	w.observe(age)
	if w.lastEvent-int64(age) < m.resumedAt {
		w.counters.recovered++
	}

	received := &m.partition.received[s.slot]
	*received++
	if *received == m.partition.audience {
		*received = 0
		w.finish(m.room, s.slot)
	}
	return true
}

func (m *member) expects(s stamp) bool {
	if s.room != m.room.id || int(s.sender) >= len(m.cursors) || int(s.slot) >= len(m.partition.received) {
		return false
	}
	return !m.worker.plan.protocol.Addressed || m.room.addressee(int(s.sender)) == m
}

// addressee returns who gets a sender's direct messages.
func (r *room) addressee(sender int) *member { return r.members[(sender+1)%len(r.members)] }

// Stray counts a payload that is damaged or someone else's.
func (m *member) Stray() { m.worker.counters.faults.Stray++ }

// Fail counts a refusal or a lost connection.
func (m *member) Fail(err error) {
	faults := &m.worker.counters.faults
	if _, refused := errors.AsType[*client.Refusal](err); refused {
		faults.Refused++
	} else {
		faults.Disconnected++
	}
	if faults.Cause == "" {
		faults.Cause = m.target().Name + ": " + err.Error()
	}
}

// target spreads each room over all the servers.
func (m *member) target() *client.Target {
	targets := m.worker.targets[m.protocol]
	return targets[m.serial%len(targets)]
}

func (m *member) dial(at int64) {
	w := m.worker
	setup := client.Setup{
		Loop: w.loop, Target: m.target(), Route: m.target().Route, Observer: m,
		Name: "bench-" + w.id + "-" + strconv.Itoa(m.serial), Room: m.room.name, History: w.plan.History,
	}
	if sources := w.plan.Sources; len(sources) > 0 {
		setup.Route.Source = sources[m.serial/len(w.plan.URLs)%len(sources)]
	}
	if m.partition != nil {
		for i := range w.plan.Topics {
			setup.Topics = append(setup.Topics, m.room.topic(i))
		}
	}
	m.dialed = at
	var err error
	m.session, err = w.plan.protocols[m.protocol].Open(setup)
	if err != nil {
		m.Fail(err)
	}
}

// populate lays out the rooms and their members over the workers.
func (r *run) populate(p *plan, prefix string) {
	split := (p.rooms() < len(r.workers) || p.interleaved) && !p.protocol.Addressed
	for id := range p.rooms() {
		rm := &room{
			id: uint32(id), name: prefix + strconv.Itoa(id), owner: r.workers[id%len(r.workers)],
			finished: make([]atomic.Int32, p.InFlight),
		}
		if p.interleaved { // one connection sends to all rooms, so one loop must own them
			rm.owner = r.workers[0]
		}
		rm.owner.rooms = append(rm.owner.rooms, rm)
		partitions := map[*worker]*partition{}
		for i := range p.socketsPerRoom() {
			m := &member{worker: rm.owner, room: rm, serial: id*p.socketsPerRoom() + i}
			if i >= p.RoomSize || (p.protocol.MembersSend && i < p.Senders) {
				rm.senders = append(rm.senders, m)
			} else {
				m.protocol = m.serial / max(len(p.URLs), 1) % len(p.protocols)
				if split {
					m.worker = r.workers[i%len(r.workers)]
				}
				m.worker.drops.members = append(m.worker.drops.members, m)
			}
			m.worker.members = append(m.worker.members, m)
			if i >= p.RoomSize {
				continue
			}
			if partitions[m.worker] == nil {
				partitions[m.worker] = &partition{received: make([]int32, p.InFlight)}
			}
			m.partition, m.cursors = partitions[m.worker], make([]cursor, p.Senders)
			m.partition.audience = min(m.partition.audience+1, int32(p.audience()))
			rm.members = append(rm.members, m)
		}
		rm.partitions = int32(len(partitions))
	}
}
