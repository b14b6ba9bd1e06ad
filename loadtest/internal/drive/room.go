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
	topics  []string
	owner   *worker // runs the senders
	members []*member
	senders []*member
	sent    int // decides whose turn it is; owned by owner

	partitions int32
	// finished counts, for each slot of the window, the partitions that have received its message.
	finished []atomic.Int32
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
	cursors   []cursor   // by sender, then by topic: order is promised within one topic only

	setup   *client.Setup
	session client.Session
	dialed  int64
	ready   bool
	peer    int64
	sent    uint32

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
		w.counters.Reconnects++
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
	if m.partition == nil || len(payload) < stampSize || !w.plan.sends() {
		return false
	}
	s, ok := readStamp(payload)
	if !ok || !m.expects(s) {
		return false
	}
	tail, rest := w.plan.payloads.tail(s.number), payload[stampSize:]
	if len(rest) < len(tail) || string(rest[:len(tail)]) != tail {
		return false
	}
	c, number := m.cursor(s)
	if w.plan.protocol.LatestWins && number > c.next {
		w.counters.Superseded += int64(number - c.next)
		c.next = number
	}
	switch c.accept(number) {
	case repeated:
		w.counters.Faults.Repeated++
		return true
	case reordered:
		w.counters.Faults.Reordered++
	case inOrder:
	}
	w.counters.Delivered++
	w.lastEvent = w.loop.ReadAt
	age := s.age(w.lastEvent)
	w.observe(age)
	if w.lastEvent-int64(age) < m.resumedAt {
		w.counters.Recovered++
	}

	received := &m.partition.received[s.slot]
	*received++
	if *received == m.partition.audience {
		*received = 0
		w.finish(m.room, s.slot)
	}
	return true
}

// cursor returns the cursor of a message's sender and topic, and the message's number there. A sender takes the topics
// in turn.
func (m *member) cursor(s stamp) (c *cursor, number uint32) {
	topics := uint32(len(m.room.topics))
	if topics == 1 {
		return &m.cursors[s.sender], s.number
	}
	return &m.cursors[uint32(s.sender)*topics+s.number%topics], s.number / topics
}

func (m *member) expects(s stamp) bool {
	if s.room != m.room.id || int(s.sender) >= len(m.room.senders) || int(s.slot) >= len(m.partition.received) {
		return false
	}
	return !m.worker.plan.protocol.Addressed || m.room.addressee(int(s.sender)) == m
}

// addressee returns who gets a sender's direct messages.
func (r *room) addressee(sender int) *member { return r.members[(sender+1)%len(r.members)] }

// Stray counts a payload that is damaged or someone else's.
func (m *member) Stray() { m.worker.counters.Faults.Stray++ }

// Fail counts a refusal or a lost connection.
func (m *member) Fail(err error) {
	faults := &m.worker.counters.Faults
	if errors.Is(err, client.ErrRefused) {
		faults.Refused++
	} else {
		faults.Disconnected++
	}
	if faults.Cause == "" {
		faults.Cause = m.setup.Target.Name + ": " + err.Error()
	}
}

func (m *member) dial(at int64) {
	m.dialed = at
	var err error
	m.session, err = m.setup.Target.Protocol.Open(*m.setup)
	if err != nil {
		m.Fail(err)
	}
}

// populate lays out the rooms and their members over the workers.
func (r *run) populate(p *plan) {
	split := (p.rooms() < len(r.workers) || p.interleaved) && !p.protocol.Addressed
	for id := range p.rooms() {
		rm := r.addRoom(p, id)
		partitions := map[*worker]*partition{}
		for i := range p.socketsPerRoom() {
			m := &member{worker: rm.owner, room: rm}
			sends := i >= p.RoomSize || (p.membersSend && i < p.Senders)
			if sends {
				rm.senders = append(rm.senders, m)
			} else {
				if split {
					m.worker = r.workers[i%len(r.workers)]
				}
				m.worker.drops.members = append(m.worker.drops.members, m)
			}
			m.worker.members = append(m.worker.members, m)
			m.setup = r.setup(m, id*p.socketsPerRoom()+i, sends)
			if i >= p.RoomSize {
				continue
			}
			if partitions[m.worker] == nil {
				partitions[m.worker] = &partition{received: make([]int32, p.InFlight)}
			}
			m.setup.Topics, m.setup.Compress = rm.topics, p.Compression
			m.partition, m.cursors = partitions[m.worker], make([]cursor, p.Senders*p.Topics)
			m.partition.audience = min(m.partition.audience+1, int32(p.audience()))
			rm.members = append(rm.members, m)
		}
		rm.partitions = int32(len(partitions))
	}
}

func (r *run) addRoom(p *plan, id int) *room {
	name := r.id
	if p.Shared != nil {
		name = p.Shared.Name
	}
	rm := &room{
		id: uint32(id), topics: []string{"bench-" + name + "-" + strconv.Itoa(id)}, owner: r.workers[id%len(r.workers)],
		finished: make([]atomic.Int32, p.InFlight),
	}
	for i := 1; i < p.Topics; i++ { // base 36 keeps the names within the peers protocol's 30 characters
		rm.topics = append(rm.topics, rm.topics[0]+"."+strconv.FormatInt(int64(i), 36))
	}
	if p.interleaved { // one connection sends to all rooms, so one loop must own them
		rm.owner = r.workers[0]
	}
	rm.owner.rooms = append(rm.owner.rooms, rm)
	return rm
}

// setup spreads the members, by their serial numbers, over all servers, protocols and source addresses.
func (r *run) setup(m *member, serial int, sends bool) *client.Setup {
	targets := r.targets
	if sends {
		targets = r.senderTargets
	}
	s := &client.Setup{
		Loop: m.worker.loop, Target: targets[serial%len(targets)], Observer: m,
		Name: "bench-" + r.id + "-" + strconv.Itoa(serial), Room: m.room.topics[0], History: r.plan.History,
	}
	if sources := r.plan.Sources; len(sources) > 0 {
		s.Source = sources[serial/len(r.plan.URLs)%len(sources)]
	}
	return s
}
