package centrifuge

import (
	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// maxBatch is the most steps after which a batch takes further subscribes.
const maxBatch = 256

// batch is the commands in progress: those that wait for a token check, for other
// nodes, for the store, for room in the socket or for the loop's next turn.
// Commands take effect in order, so later ones wait for the batch to end. Only
// subscribes run side by side, because a client that reconnects sends all of its
// own at once.
type batch struct {
	exclusive      bool // it is for another command than subscribe
	awaitsStored   bool // one of its steps is awaitStored
	steps, pending int  // begun, and not yet ended

	blocked []func()  // the steps that wait for room in the socket
	rest    []byte    // the commands that wait; input is held while there are any
	turns   []*func() // of the subscribes that wait in the hub; each is nil until its wait has ended
}

func (b *batch) takes(method wire.Method) bool {
	return method == wire.Subscribe && !b.exclusive && b.steps < maxBatch
}

func (s *session) beginStep(method wire.Method) {
	if s.batch == nil {
		s.batch = &batch{exclusive: method != wire.Subscribe}
	}
	s.batch.steps++
	s.batch.pending++
}

// endStep goes on with the waiting commands if the batch is over.
func (s *session) endStep() {
	b := s.batch
	b.pending--
	if b.pending > 0 {
		return
	}
	s.batch = nil
	if b.rest != nil {
		if rest := s.runLines(b.rest); rest != nil {
			s.batch.rest = rest
			return
		}
		s.countKept()
		s.Conn().Resume()
	}
	s.catchUp() // only now, so that no reply waits behind it
}

// await begins a step that ends on another goroutine. That goroutine calls
// resume once, with what the loop is to do next.
func (s *session) await(method wire.Method) (resume func(next func())) {
	s.beginStep(method)
	return func(next func()) {
		s.Conn().Post(func() {
			next()
			s.endStep()
		})
	}
}

// waiter is await for the hub to call.
func (s *session) waiter(method wire.Method) hub.Await {
	if method == wire.Subscribe {
		return s.awaitInTurn
	}
	return func() func(next func()) { return s.await(method) }
}

// awaitInTurn is await for a subscribe. Those end in the order in which they began, so that a limit refuses the last.
func (s *session) awaitInTurn() (resume func(next func())) {
	s.beginStep(wire.Subscribe)
	b, turn := s.batch, new(func())
	b.turns = append(b.turns, turn)
	return func(next func()) {
		s.Conn().Post(func() {
			*turn = next
			for len(b.turns) > 0 && *b.turns[0] != nil && s.Conn().Open() {
				first := *b.turns[0]
				b.turns = b.turns[1:]
				first()
				s.endStep()
			}
		})
	}
}

// awaitStored begins a step that ends when the client's publications are stored,
// so that the next command sees them.
func (s *session) awaitStored() {
	s.beginStep(wire.Publish)
	s.batch.awaitsStored = true
}

// whenRoom calls reply once the socket has taken most of the earlier output. It
// keeps several large replies from adding up to the client's limit.
func (s *session) whenRoom(method wire.Method, reply func()) {
	if !s.Conn().Congested() {
		reply()
		return
	}
	s.beginStep(method)
	s.batch.blocked = append(s.batch.blocked, reply)
}

func (s *session) runBlocked() {
	for s.batch != nil && len(s.batch.blocked) > 0 && !s.Conn().Congested() {
		reply := s.batch.blocked[0]
		s.batch.blocked = s.batch.blocked[1:]
		reply()
		s.endStep()
	}
}
