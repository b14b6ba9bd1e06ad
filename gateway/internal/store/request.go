package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/bytedance/sonic"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Reply is what every answer of JetStream has. The type of a particular answer embeds it.
type Reply struct {
	Error *jetstream.APIError `json:"error"`
}

func (r *Reply) failure() *jetstream.APIError { return r.Error }

type reply interface{ failure() *jetstream.APIError }

// Decode reads an answer of JetStream, and returns the error in it, classified.
func Decode(answer *nats.Msg, into reply) error {
	if err := sonic.ConfigStd.Unmarshal(answer.Data, into); err != nil {
		return fmt.Errorf("%w: unreadable answer: %w", ErrUnavailable, err)
	}
	if failure := into.failure(); failure != nil {
		return Classify(failure)
	}
	return nil
}

// Call makes one attempt at a call on JetStream, such as "STREAM.INFO.name".
func (s *Store) Call(ctx context.Context, call string, request []byte, into reply) error {
	answer, err := s.Request(ctx, &nats.Msg{Subject: s.API(call), Data: request})
	if err != nil {
		return err
	}
	return Decode(answer, into)
}

// Request sends msg and returns its answer, or a classified error.
func (s *Store) Request(ctx context.Context, msg *nats.Msg) (*nats.Msg, error) {
	if err := s.Connected(); err != nil {
		return nil, err
	}
	if !strings.HasPrefix(msg.Subject, jetstream.DefaultAPIPrefix+"STREAM.INFO.") { // what a poll asks
		defer s.Used()
	}
	ctx, done := s.WatchRefusal(ctx, msg.Subject)
	defer done()
	answer, err := s.NATS().RequestMsgWithContext(ctx, msg)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return answer, Classify(err)
}

// request is one that awaits its answer.
type request struct {
	subject string
	cancel  context.CancelCauseFunc
}

// WatchRefusal returns a context that ends, with an ErrRefused for its cause, when NATS refuses a request on subject.
// NATS reports a refusal as an error of the connection and not as a reply, so the request would otherwise just time
// out.
func (k *Keeper) WatchRefusal(ctx context.Context, subject string) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	r := &request{subject: subject, cancel: cancel}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.requests[r] = struct{}{}
	return ctx, func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.requests, r)
		cancel(nil)
	}
}

// failRequests ends the requests that will get no answer because of an error that NATS has sent. Only its text names the subject.
func (k *Keeper) failRequests(err error) {
	denied, text := errors.Is(err, nats.ErrPermissionViolation), err.Error()
	noInbox := denied && strings.Contains(text, `Subscription to "`+nats.InboxPrefix) || errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
	k.mu.Lock()
	defer k.mu.Unlock()
	for r := range k.requests {
		if noInbox || denied && strings.Contains(text, strconv.Quote(r.subject)) {
			r.cancel(fmt.Errorf("%w: %w", ErrRefused, err))
		}
	}
}
