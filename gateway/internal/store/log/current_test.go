package log

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestCurrentLastTakesNoStaleAnswer(t *testing.T) {
	cluster := natstest.Relayed(t, "")
	open := func(server int) *Stream {
		conn, err := nats.Connect(cluster.ServerURL(server))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(conn.Close)
		st, err := Open(t.Context(), storetest.Open(t, store.Options{Conn: conn}), "subscribers", jetstream.StreamConfig{MaxMsgsPerSubject: 1})
		if err != nil {
			t.Fatal(err)
		}
		return st
	}
	streams := []*Stream{open(0), open(1), open(2)}
	var end uint64
	for i := range 30 {
		writer, reader, value := streams[i%3], streams[i/3%3], []byte{byte(i)}
		var got Record
		err := writer.store.Retry(t.Context(), func(ctx context.Context) (err error) {
			_, err = writer.Write(ctx, writer.Message("key", value))
			if err == nil {
				end, err = writer.Write(ctx, writer.Message("other", nil))
			}
			if err == nil {
				got, err = reader.CurrentLast(ctx, "key")
			}
			return err
		})
		if err != nil || string(got.Data) != string(value) {
			t.Fatalf("after writing %v got %v, %v", value, got.Data, err)
		}
	}

	briefly := func() context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		t.Cleanup(cancel)
		return ctx
	}
	if got, err := streams[0].lastSince(briefly(), "key", end+1); !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("replicas that lack the end gave %v, %v", got.Data, err)
	}
	leader := cluster.Leader(streams[0].Name)
	cluster.Routes(leader).BlackHole()
	if got, err := streams[leader].CurrentLast(briefly(), "key"); !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("a leader that is cut off gave %v, %v", got.Data, err)
	}
}
