package hub

import (
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Source delivers what comes from one other node. One goroutine uses it, and never waits in it.
//
// The other node has accepted those publications, so they cannot be refused. They also come in one stream, so none can
// wait without holding up those for other loops. Those for a full loop are therefore queued all the same, on the
// source's overdraft. That does not count towards the loop's limit, or a flood would shut out this node's own publishers.
type Source struct {
	// Allowance is the overdraft at which a publication for a full loop has to wait.
	Allowance int

	hub       *Hub
	retry     chan<- struct{}
	overdraft atomic.Int64
	handover  loop.Handover
	local     local
}

// NewSource returns a source that signals retry when it is worth trying again what had to wait.
func (h *Hub) NewSource(retry chan<- struct{}) *Source {
	return &Source{hub: h, retry: retry, handover: h.server.NewHandover()}
}

// Overdraft returns the weight of what is queued past the loops' limit. Any goroutine may call it.
func (s *Source) Overdraft() int { return int(s.overdraft.Load()) }

// Publish delivers p to this node's subscribers, or to none if it has to wait.
func (s *Source) Publish(p *Publication) (done bool) {
	h := s.hub
	counts := h.findAudiences(&s.local, p)
	for _, a := range s.local.audiences {
		if i := loopOf(a); i != offLoop && s.waitsFor(h.server.Loops[i]) {
			return false
		}
	}
	p.source = s
	h.deliver(nil, &s.local, p, counts)
	return true
}

// Direct is Publish for a message to one peer.
func (s *Source) Direct(p *Publication, id uint64) (found, done bool) {
	to := s.hub.findPeer(p.Topic, id)
	if to == nil {
		return false, true
	}
	if s.waitsFor(to.conn.Loop()) {
		return true, false
	}
	p.Scope, p.source = OnePeer, s
	s.hub.dispatchToPeer(nil, p, to)
	return true, true
}

// Flush wakes the loops for all that they were given since the last call.
func (s *Source) Flush() { s.handover.End() }

func (s *Source) waitsFor(l *loop.Loop) bool {
	if s.Overdraft() < s.Allowance || !l.Full() {
		return false
	}
	l.SignalProgress(s.retry)
	return true
}

func (s *Source) post(to *loop.Loop, task loop.Task, weight int) {
	if !to.Full() {
		s.handover.Post(to, task, weight)
		return
	}
	owed := int64(weight + loop.TaskWeight)
	s.overdraft.Add(owed)
	s.handover.Post(to, loop.Func(func(l *loop.Loop) {
		s.overdraft.Add(-owed)
		task.Run(l)
	}), loop.Weightless)
}
