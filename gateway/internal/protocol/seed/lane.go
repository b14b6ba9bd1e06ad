package seed

import (
	"bytes"
	"context"
	"errors"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// parallelSubscribes is how many of a lane's subscribes ask the store at once.
const parallelSubscribes = 16

var (
	errLateInit    = errors.New(`"init" must be the first request`)
	errNoSend      = errors.New("the token does not allow sending to this queue")
	errNoForward   = errors.New("the token does not allow any queue, and so no forwarding")
	errNoSubscribe = errors.New("the token does not allow subscribing to this queue")
)

// A lane makes requests take effect, and answers them, in the order they came. A run of sends is in the store at
// once, so that it shares a sync, and so is a run of subscribes; neither kind overtakes the other.
type lane struct {
	session *session
	url     string // in whose envelope the lane's output goes; empty for the client's own lane
	used    bool

	steps                []*step // unanswered
	started              int     // how many of them have been started
	sending, subscribing int     // how many of those are in the store

	subscriptions map[string]*subscription
}

// step is one request on its way to its response.
type step struct {
	kind   wire.Type
	name   string // the queue or the URL
	nonce  uint64
	object []byte // the message or the inner request
	size   int

	sub  *subscription // of a subscribe that has been started
	done bool
	err  error
}

// accept takes a request, or the error for which it could not be read.
func (l *lane) accept(r wire.Request, err error) {
	if err == nil {
		err = l.check(r)
	}
	l.used = true
	st := &step{kind: r.Type, err: err}
	if err == nil {
		st.name, st.nonce, st.object = string(r.Queue)+string(r.URL), r.Nonce, bytes.Clone(r.Object)
		st.size = len(st.name) + len(st.object)
	}
	l.steps = append(l.steps, st)
	l.session.pipelined++
	l.session.pipelinedBytes += st.size
	l.advance()
}

func (l *lane) check(r wire.Request) error {
	s := l.session
	switch {
	case r.Type == wire.Init && l.used:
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

// advance starts the steps that may start, and answers those at the front that are done.
func (l *lane) advance() {
	for l.started < len(l.steps) && l.start(l.steps[l.started]) {
		l.started++
	}
	for l.started > 0 && l.steps[0].done {
		st := l.steps[0]
		l.steps[0] = nil
		l.steps, l.started = l.steps[1:], l.started-1
		l.answer(st)
		l.session.pipelined--
		l.session.pipelinedBytes -= st.size
	}
	if len(l.steps) == 0 {
		l.steps = nil
	}
	l.session.regulate()
}

// start begins a step's work in the store, if it has any. It reports false if the step must wait for earlier ones.
func (l *lane) start(st *step) bool {
	switch {
	case st.err != nil || st.kind != wire.Send && st.kind != wire.Subscribe:
		st.done = true
		return true
	case st.kind == wire.Send && l.subscribing == 0:
		st.err = l.startSend(st)
	case st.kind == wire.Subscribe && l.sending == 0 && l.subscribing < parallelSubscribes:
		st.err = l.startSubscribe(st)
	default:
		return false
	}
	st.done = st.err != nil
	return true
}

func (l *lane) startSend(st *step) error {
	h, conn := l.session.handler, l.session.conn
	jsonscan.Flatten(st.object) // a backup has one message a line
	err := h.Queues.Append(&store.QueueMessage{Queue: st.name, Nonce: st.nonce, Body: st.object}, func(err error) {
		if err == nil {
			h.appends.Inc()
		}
		conn.Post(func() {
			l.sending--
			l.complete(st, err)
		})
	})
	if err != nil {
		h.countRefusal(err)
		return err
	}
	l.sending++
	return nil
}

func (l *lane) startSubscribe(st *step) (err error) {
	if st.sub, err = l.newSubscription(st.name, st.nonce); err != nil {
		return err
	}
	l.subscribing++
	sub, watch := st.sub, st.sub.feed.watch
	l.session.handler.read(l.session, func(ctx context.Context) func() {
		length, err := watch.Length(ctx)
		return func() {
			l.subscribing--
			sub.history = length
			sub.grow(length)
			l.complete(st, err)
		}
	})
	return nil
}

func (l *lane) complete(st *step, err error) {
	l.session.handler.countRefusal(err)
	st.done, st.err = true, err
	l.advance()
}

// answer sends a step's response. Whatever can cause an event takes effect here, so that no event precedes its response.
func (l *lane) answer(st *step) {
	s := l.session
	if st.err != nil {
		if st.sub != nil {
			st.sub.end()
		}
		l.refuse(st.kind, st.err)
		return
	}
	switch st.kind {
	case wire.Init:
		l.respond(wire.Versions)
	case wire.Ping:
		l.respond(wire.Accepted)
		if l == &s.direct {
			s.pingLinks()
		}
	case wire.Send:
		l.respond(wire.Accepted)
	case wire.Subscribe:
		l.respond(wire.Accepted)
		st.sub.begin()
	case wire.Connect:
		s.connect(st.name)
	case wire.Forward:
		s.forward(st.name, st.object)
	}
}

func (l *lane) respond(response string) { l.send(append(l.session.scratch(), response...)) }

func (l *lane) refuse(kind wire.Type, cause error) {
	l.send(wire.AppendRefusal(l.session.scratch(), kind, cause))
}

func (l *lane) send(message []byte) {
	if l.url != "" {
		message = wire.AppendForward(message[len(message):], l.url, message)
	}
	l.session.conn.Send(message)
}

func (l *lane) close() {
	for _, st := range l.steps {
		if st.sub != nil {
			st.sub.end()
		}
	}
	for _, sub := range l.subscriptions {
		sub.end()
	}
}
