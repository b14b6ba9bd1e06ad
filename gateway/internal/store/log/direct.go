package log

import (
	"context"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// replicaPatience is the least time that a replica gets to answer.
const replicaPatience = 50 * time.Millisecond

// direct sends requests that any replica may answer, and passes the answers to take for as long as it wants more.
//
// NATS picks a replica at random for each request, and goes on picking one that is paused or cut off until the route
// to it times out. So direct repeats the requests until answers begin, and returns early if the answers then stop.
func (st *Stream) direct(ctx context.Context, requests []Query, maxAnswers int, take func(*nats.Msg) (more bool)) error {
	if err := st.store.Connected(); err != nil || len(requests) == 0 {
		return err
	}
	start := time.Now()
	defer st.timed("read", start)
	defer st.store.Used()
	nc, subject := st.store.NATS(), st.store.API("DIRECT.GET."+st.Name)
	ctx, done := st.store.WatchRefusal(ctx, subject)
	defer done()
	inbox, answers := nc.NewInbox()+".", make(chan *nats.Msg, maxAnswers)
	sub, err := nc.Subscribe(inbox+"*", firstToAnswer(answers))
	if err != nil {
		return store.Classify(err)
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only on a closed connection

	var msg *nats.Msg
	for try, patience := 0, replicaPatience; msg == nil; try, patience = try+1, patience+patience/2 {
		reply := inbox + strconv.Itoa(try)
		for _, request := range requests {
			if err := nc.PublishRequest(subject, reply, request.encode()); err != nil {
				return store.Classify(err)
			}
		}
		msg, err = st.nextAnswer(ctx, answers, patience)
		if err != nil {
			return err
		}
	}
	for patience := replicaPatience + time.Since(start); msg != nil && take(msg); {
		msg, err = st.nextAnswer(ctx, answers, patience)
	}
	return err
}

// firstToAnswer passes on the answers to one try only. An earlier try can still win, so a slow replica is heard.
func firstToAnswer(answers chan<- *nats.Msg) nats.MsgHandler {
	var winner string // owned by the subscription's goroutine
	return func(msg *nats.Msg) {
		if winner == "" {
			winner = msg.Subject
		}
		if msg.Subject == winner && len(answers) < cap(answers) {
			answers <- msg
		}
	}
}

// nextAnswer returns nil if patience runs out. It never does for a stream with one replica, which has no other to ask.
func (st *Stream) nextAnswer(ctx context.Context, answers <-chan *nats.Msg, patience time.Duration) (*nats.Msg, error) {
	if len(answers) > 0 {
		return <-answers, nil
	}
	var silence <-chan time.Time
	if st.replicated.Load() {
		silence = time.After(patience)
	}
	select {
	case <-ctx.Done():
		return nil, store.Classify(context.Cause(ctx))
	case <-silence:
		return nil, nil
	case msg := <-answers:
		return msg, nil
	}
}
