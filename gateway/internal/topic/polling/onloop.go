package polling

import "errors"

// ErrWouldBlock is for a Caller on a loop. The request has had no effect, and is to be made again on a goroutine.
var ErrWouldBlock = errors.New("the request has to wait")

// OpensOnLoop reports whether Open can succeed for a Caller on a loop. In a cluster, the store must say who owns the mailbox.
func (o *Registry) OpensOnLoop() bool { return o.Cluster == nil }

// doOnLoop is do for the two requests that busy clients repeat, Open and a publication, if nothing has to be waited for.
func (o *Registry) doOnLoop(r request) (Batch, error) {
	opens := r.Op == opAttach && o.OpensOnLoop()
	publishes := r.command.Verb == Publish && o.ownershipChecked() && !o.Hub.RuleOf(r.command.Topic).Stored()
	if !opens && !publishes {
		return Batch{}, ErrWouldBlock
	}
	b := o.find(r.ID)
	if b == nil || opens && !o.Hub.TryFill(&b.client) || !b.op.TryLock() {
		return Batch{}, ErrWouldBlock
	}
	defer b.op.Unlock()
	if b.state != stateOpen || b.expired() {
		return Batch{}, ErrWouldBlock
	}
	if err := b.admitToOpen(r.grant); err != nil {
		return Batch{}, err
	}
	if publishes && !b.client.Settled() {
		return Batch{}, ErrWouldBlock
	}
	batch, err := b.act(r)
	if errors.Is(err, errRetry) {
		err = ErrWouldBlock
	}
	return batch, err
}
