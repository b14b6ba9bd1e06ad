package seed

import (
	"bytes"
	"context"
	"errors"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
)

// parallelSubscribes is how many of a pipeline's subscribes ask the store at once.
const parallelSubscribes = 16

var (
	errLateInit    = errors.New(`"init" must be the first request`)
	errNoSend      = errors.New("the token does not allow sending to this queue")
	errNoForward   = errors.New("the token does not allow any queue, and so no forwarding")
	errNoSubscribe = errors.New("the token does not allow subscribing to this queue")
)

// A pipeline runs requests and answers them in the order they came. Consecutive sends go to the store together, so
// that they share a disk sync, and so do consecutive subscribes. Neither kind overtakes the other.
type pipeline struct {
	session *session
	url     string // output is wrapped in a forward from this URL; empty for the client's direct requests
	used    bool

	requests             []*request // unanswered
	started              int        // how many of them have been started
	sending, subscribing int        // how many of those are in the store

	subscriptions map[string]*subscription
}

// request is a request that has not been answered yet.
type request struct {
	kind   wire.Type
	name   string // the queue or the URL
	nonce  uint64
	object []byte // the message or the inner request
	size   int
	// forwards is set for a forward whose URL is known, even if it has been refused.
	forwards bool

	sub  *subscription // of a subscribe that has been started
	done bool
	err  error
}

// accept takes a request, or the error for which it could not be read.
func (p *pipeline) accept(r wire.Request, err error) {
	if err == nil {
		err = p.check(r)
	}
	p.used = true
	req := &request{kind: r.Type, err: err, forwards: r.Type == wire.Forward && r.URL != nil}
	switch {
	case err == nil:
		req.name, req.nonce, req.object = string(r.Queue)+string(r.URL), r.Nonce, bytes.Clone(r.Object)
	case req.forwards:
		req.name = string(r.URL)
	}
	req.size = len(req.name) + len(req.object)
	p.requests = append(p.requests, req)
	p.session.pipelined++
	p.session.pipelinedBytes += req.size
	p.advance()
}

func (p *pipeline) check(r wire.Request) error {
	s := p.session
	switch {
	case r.Type == wire.Init && p.used:
		return errLateInit
	case r.Type == wire.Send && !s.grant.CanPublish(string(r.Queue)):
		return errNoSend
	case r.Type == wire.Subscribe && !s.grant.CanSubscribe(string(r.Queue)):
		return errNoSubscribe
	case r.Type == wire.Connect && !s.grant.HasTopics():
		return errNoForward
	case len(r.URL) > maxURLBytes:
		return errLongURL
	}
	return s.handler.Server.Limits.RoomChars.CheckChars(r.Queue)
}

// advance starts the requests that may start, and answers the oldest ones that are done.
func (p *pipeline) advance() {
	for p.started < len(p.requests) && p.start(p.requests[p.started]) {
		p.started++
	}
	for p.started > 0 && p.requests[0].done {
		req := p.requests[0]
		p.requests[0] = nil
		p.requests, p.started = p.requests[1:], p.started-1
		p.answer(req)
		p.session.pipelined--
		p.session.pipelinedBytes -= req.size
	}
	if len(p.requests) == 0 {
		p.requests = nil
	}
	p.session.applyBackpressure()
}

// start begins a request's work in the store, if it has any. It reports false if the request must wait for earlier ones.
func (p *pipeline) start(req *request) bool {
	switch {
	case req.err != nil || req.kind != wire.Send && req.kind != wire.Subscribe:
		req.done = true
		return true
	case req.kind == wire.Send && p.subscribing == 0:
		req.err = p.startSend(req)
	case req.kind == wire.Subscribe && p.sending == 0 && p.subscribing < parallelSubscribes:
		req.err = p.startSubscribe(req)
	default:
		return false
	}
	req.done = req.err != nil
	return true
}

func (p *pipeline) startSend(req *request) error {
	h, conn := p.session.handler, p.session.conn
	jsonscan.Flatten(req.object) // a backup has one message a line
	err := h.Queues.Append(conn.Account(), &queues.Message{Queue: req.name, Nonce: req.nonce, Body: req.object}, func(err error) {
		if err == nil {
			h.appends.Inc()
		}
		conn.Post(func() {
			p.sending--
			p.complete(req, err)
		})
	})
	if err == nil {
		p.sending++
	}
	h.countRefusal(err)
	return err
}

func (p *pipeline) startSubscribe(req *request) (err error) {
	req.sub, err = p.newSubscription(req.name, req.nonce)
	if err != nil {
		return err
	}
	p.subscribing++
	sub, watch := req.sub, req.sub.feed.watch
	p.session.handler.read(p.session, func(ctx context.Context) func() {
		length, err := watch.Length(ctx)
		return func() {
			p.subscribing--
			sub.history = length
			sub.grow(length)
			p.complete(req, err)
		}
	})
	return nil
}

func (p *pipeline) complete(req *request, err error) {
	p.session.handler.countRefusal(err)
	req.done, req.err = true, err
	p.advance()
}

// answer sends a request's response. Whatever can cause an event takes effect here, so that no event precedes its response.
func (p *pipeline) answer(req *request) {
	s := p.session
	if req.err != nil && req.sub != nil {
		req.sub.end()
	}
	switch {
	case req.err != nil && req.forwards:
		s.refuseForward(req.name, req.err)
	case req.err != nil:
		p.refuse(req.kind, req.err)
	case req.kind == wire.Init:
		p.respond(wire.Versions)
	case req.kind == wire.Send, req.kind == wire.Ping && p != &s.direct:
		p.respond(wire.Accepted)
	case req.kind == wire.Ping:
		p.respond(wire.Accepted)
		s.pingUpstreams()
	case req.kind == wire.Subscribe:
		p.respond(wire.Accepted)
		req.sub.begin()
	case req.kind == wire.Connect:
		s.connect(req.name)
	case req.kind == wire.Forward:
		s.forward(req.name, req.object)
	}
}

func (p *pipeline) respond(response string) { p.send(append(p.session.scratch(), response...)) }

func (p *pipeline) refuse(kind wire.Type, cause error) {
	p.send(wire.AppendRefusal(p.session.scratch(), kind, cause))
}

func (p *pipeline) send(message []byte) {
	if p.url != "" {
		p.session.sendForwarded(wire.AppendForward(message[len(message):], p.url, message))
		return
	}
	p.session.conn.Send(message)
}

func (p *pipeline) close() {
	for _, req := range p.requests {
		if req.sub != nil {
			req.sub.end()
		}
	}
	for _, sub := range p.subscriptions {
		sub.end()
	}
}
