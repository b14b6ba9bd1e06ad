package hub

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// roomIn refuses a user whose share of the task queues is waiting, if l's queue is half full.
// So a burst that spreads over many loops is let through.
func (h *Hub) roomIn(l *loop.Loop, account *limit.Account) error {
	if account == nil || !l.HalfFull() {
		return nil
	}
	return account.Check(limit.Deliveries, 0, h.limits.QueueBytes.Max)
}

// roomForSender is roomIn for the loops, other than from, that local's publication goes to.
func (h *Hub) roomForSender(from *loop.Loop, local *local) error {
	account := local.publication.Account
	if account == nil {
		return nil
	}
	for _, a := range local.audiences {
		i := loopOf(a)
		if i == offLoop || h.server.Loops[i] == from {
			continue
		}
		if err := h.roomIn(h.server.Loops[i], account); err != nil {
			return err
		}
	}
	return nil
}

// post queues p for a loop. It counts on its sender's account until p.taken.
func (p *sharedPublication) post(from, to *loop.Loop) {
	p.Account.Add(limit.Deliveries, p.weight())
	to.PostFrom(from, p, p.weight())
}

func (p *sharedPublication) taken() { p.Account.Add(limit.Deliveries, -p.weight()) }

func (p *sharedPublication) weight() int { return p.Size() + p.fanOut }
