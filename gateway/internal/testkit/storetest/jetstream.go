package storetest

import (
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// JetStream returns a client with which a test can do to a store's streams what an operator could.
func JetStream(t testing.TB, s *store.Store) jetstream.JetStream {
	t.Helper()
	js, err := jetstream.New(s.NATS())
	if err != nil {
		t.Fatal(err)
	}
	return js
}
