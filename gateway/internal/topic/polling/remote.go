package polling

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
)

// A request or answer between nodes is the length of its JSON, the JSON, and then
// its messages as they are.

func encode[T request | answer](head *T, messages []byte) []byte {
	text, _ := sonic.Marshal(head) // plain data
	data := make([]byte, 0, binary.MaxVarintLen32+len(text)+len(messages))
	return append(varint.AppendBytes(data, text), messages...)
}

var errMalformed = errors.New("another node sent a malformed message")

func decode[T request | answer](data []byte, head *T) (messages []byte, err error) {
	r := varint.Reader{Rest: data}
	text := r.Bytes()
	if r.Bad {
		return nil, errMalformed
	}
	return r.Rest, sonic.Unmarshal(text, head)
}

// answer is a request's outcome as it travels back.
type answer struct {
	Batch        Batch
	Ticket       ticket
	Contents     *contents
	Refusal      *refusal
	Retry, Ended bool
}

// refusal is an error with its HTTP status.
type refusal struct {
	Status int
	Text   string
}

// forward passes a client's request to the mailbox's owner.
func (o *Registry) forward(ctx context.Context, owner uint64, r request) (Batch, error) {
	r.Grant = []byte(r.grant.Encode())
	if r.Op == opRead {
		r.receipt.owner, r.Size = owner, min(r.Size, pageSize)
	} else {
		a, err := o.ask(owner, request{Op: opTicket, ID: r.ID, Grant: r.Grant})
		if err != nil {
			return Batch{}, err
		}
		if o.abandoned(ctx, &r) {
			return Batch{}, errRetry
		}
		r.Ticket = a.Ticket
	}
	a, err := o.ask(owner, r)
	if r.Op == opRead && errors.Is(err, errRetry) && !a.Retry {
		o.tell(owner, request{Op: opSettle, ID: r.ID, Receipt: r.Receipt}) // an offer may have been made and lost
	}
	return a.Batch, err
}

// ask waits for the answer even if the client leaves, so that no offer is left open.
func (o *Registry) ask(node uint64, r request) (answer, error) {
	reply, err := o.Cluster.Ask(o.ctx, node, cluster.ServicePolling, encode(&r, r.message))
	if errors.Is(err, cluster.ErrUnreachable) || err != nil && r.Op != opPost { // only a post cannot be repeated
		return answer{}, errRetry
	}
	return readAnswer(reply, err)
}

func readAnswer(reply []byte, err error) (a answer, _ error) {
	var messages []byte
	if err == nil {
		messages, err = decode(reply, &a)
	}
	if len(messages) > 0 {
		a.Batch.Messages = messages
	}
	switch {
	case err != nil:
		return a, unavailable(err)
	case a.Retry:
		return a, errRetry
	case a.Ended:
		return a, ErrEnded
	case a.Refusal != nil:
		return a, refuse(a.Refusal.Status, a.Refusal.Text)
	}
	return a, nil
}

// tell sends a request that has no answer. It never blocks.
func (o *Registry) tell(node uint64, r request) {
	o.Cluster.Tell(node, cluster.ServicePolling, encode(&r, nil))
}

// serveRemote handles another node's request. Its goroutines need no limit of their
// own, because each client connection on the other nodes has at most one request open.
func (o *Registry) serveRemote(call cluster.Request) {
	var r request
	message, err := decode(call.Body, &r)
	r.message = message
	switch {
	case err != nil:
		o.reply(call, answer{}, err)
	case r.Op == opWake:
		o.wakeHere(r.Reader)
	case r.Op == opSettle:
		if b := o.find(r.ID); b != nil {
			b.settle(r.Receipt, r.After)
		}
	default:
		o.spawn(func() {
			a, err := o.answer(call, r)
			o.reply(call, a, err)
		})
	}
}

func (o *Registry) reply(call cluster.Request, a answer, err error) {
	a.Retry, a.Ended = errors.Is(err, errRetry), errors.Is(err, ErrEnded)
	if err != nil {
		a.Refusal = &refusal{o.Hub.Status(err), err.Error()}
	}
	call.Reply(encode(&a, a.Batch.Messages))
}

func (o *Registry) answer(call cluster.Request, r request) (a answer, err error) {
	b := o.find(r.ID)
	switch {
	case r.Op == opTake:
		return a, o.take(call.From, r)
	case b == nil && (r.Op == opSurrender || r.Op == opYield):
		return a, errRetry
	case b == nil:
		return a, o.adoptIfNamed(r.ID)
	case r.Op == opSurrender:
		return b.surrender()
	case r.Op == opYield && r.Move != nil:
		b.yieldTo(subscribers.Subscriber{Node: call.From, Revision: r.Move.Revision})
		return a, nil
	}
	r.grant, err = o.Verifier.Decode(string(r.Grant))
	if err != nil {
		return a, refuse(auth.Status(err), err.Error())
	}
	if r.Op == opTicket {
		return answer{Ticket: b.drawTicket()}, nil
	}
	if r.Op == opPost {
		if err := o.parse(&r); err != nil {
			return a, err
		}
	}
	ctx, cancel := context.WithDeadline(o.ctx, call.Deadline)
	defer cancel()
	a.Batch, err = b.serve(ctx, r)
	return a, err
}

// wakeHere wakes a held request whose mailbox is on another node.
func (o *Registry) wakeHere(key readerKey) {
	o.mu.Lock()
	r := o.remoteReaders[key.Number]
	o.mu.Unlock()
	if r != nil {
		r.wake()
	}
}
