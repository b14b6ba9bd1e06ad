package store

import (
	"context"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestAConnectionThatWasDialledAgainGetsItsGraceAtTheNextBreak(t *testing.T) {
	single := natstest.Single(t)
	s, err := Open(Options{Conn: single.Connect()})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.lostAt.Store(new(time.Now().Add(-time.Hour)))
	next := single.Connect(nats.NoReconnect())
	s.adopt(next)
	next.Close()
	start := time.Now()
	if err := s.AwaitConnection(t.Context()); err == nil || time.Since(start) < reconnectGrace {
		t.Errorf("waited %v for the connection: %v", time.Since(start), err)
	}
}

func TestAMessageSizedForAnEarlierConnectionIsSizedAgain(t *testing.T) {
	s, err := Open(Options{Conn: natstest.Single(t).Connect()})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	strict, err := server.NewServer(&server.Options{DontListen: true, NoSigs: true, MaxPayload: 32 << 10})
	if err != nil {
		t.Fatal(err)
	}
	strict.Start()
	defer strict.Shutdown()
	smaller, err := nats.Connect("", nats.InProcessServer(strict))
	if err != nil {
		t.Fatal(err)
	}
	defer smaller.Close()
	err = s.Retry(t.Context(), func(context.Context) error {
		data := make([]byte, s.MaxPayload())
		s.adopt(smaller)
		return s.NATS().Publish("large", data)
	})
	if err != nil {
		t.Error(err)
	}
}
