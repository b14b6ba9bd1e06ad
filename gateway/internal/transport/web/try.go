package web

import (
	"context"
	"sync"
)

// maxOnLoop is the largest request, head and body, that a route's Try is offered.
const maxOnLoop = 16 << 10

// triedExchanges holds the exchanges that Try gets. They are no connection's session, so nothing refers to one afterwards.
var triedExchanges = sync.Pool{New: func() any { return new(Exchange) }}

// try offers a whole request to its route's Try, on the loop.
func (in Incoming) try(body []byte) (answered bool) {
	if in.route.Try == nil || len(in.Head.Raw)+len(body) > maxOnLoop {
		return false
	}
	if worth := in.route.WorthTrying; worth != nil && !worth(in) {
		return false
	}
	x := triedExchanges.Get().(*Exchange)
	buffer := x.wire.out
	*x = in.newExchange(*in.Head)
	x.ctx, x.onLoop = context.Background(), true
	whole := x.run(buffer, body)
	answered = !x.declined
	if answered && !x.held {
		x.finish(whole)
	}
	*x = Exchange{wire: wire{out: x.wire.out[:0]}}
	triedExchanges.Put(x)
	return answered
}

// OnLoop reports whether x has been given to its route's Try.
func (x *Exchange) OnLoop() bool { return x.onLoop }

// post has the connection's loop call fn, which is at once in a Try.
func (x *Exchange) post(fn func()) {
	if x.onLoop {
		fn()
	} else {
		x.conn.Post(fn)
	}
}
