package queues

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// waitingCost is what p counts on its user's account while it waits. It has a floor so that one share covers both
// bounds on waiting appends.
func (p *pendingAppend) waitingCost() int { return max(p.size(), maxWaitingBytes/maxWaitingAppends) }

// newQueues is how many queues p creates.
func (p *pendingAppend) newQueues() int {
	if p.Nonce == 0 {
		return 1
	}
	return 0
}

// count takes room for p from its user's shares and from the quota.
func (p *pendingAppend) count(quota *log.Quota) error {
	bytes, queues := quota.Use()
	if err := p.account.Grow(limit.Queues, p.newQueues(), queues.Used, queues.Max); err != nil {
		return err
	}
	if err := p.account.Grow(limit.QueueMessages, log.StoredSize(p.size()), bytes.Used, bytes.Max); err != nil {
		p.account.Ungrow(limit.Queues, p.newQueues())
		return err
	}
	if err := quota.Take(p.size(), p.Nonce == 0); err != nil {
		p.uncount()
		return err
	}
	p.counted = true
	return nil
}

func (p *pendingAppend) uncount() {
	p.account.Ungrow(limit.Queues, p.newQueues())
	p.account.Ungrow(limit.QueueMessages, log.StoredSize(p.size()))
}
