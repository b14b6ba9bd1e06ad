package log_test

import (
	"context"
	"errors"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestARefusalAfterALostAnswerDoesNotClaimThatNothingWasStored(t *testing.T) {
	s := storetest.Open(t, store.Options{Conn: natstest.Single(t).Connect()})
	stream := must(log.OpenSnapshots(t.Context(), s, "document", "snapshots"))(t).Log
	outcomes := []error{store.ErrFull, store.ErrUnavailable, store.ErrConflict, store.ErrFull}
	s.Admit = func(context.Context, int) (err error) {
		err, outcomes = outcomes[0], outcomes[1:]
		return err
	}
	record := log.Append{Stream: stream}
	for _, want := range []error{store.ErrFull, store.ErrConflict, log.ErrUnconfirmed} {
		_, err := record.Send(t.Context(), func() []*nats.Msg { return []*nats.Msg{stream.Message(log.Announced, nil)} })
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
