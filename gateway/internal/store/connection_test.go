package store

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestAConnectionThatWasDialledAgainGetsItsGraceAtTheNextBreak(t *testing.T) {
	server := natstest.Single(t)
	s, err := Open(Options{Conn: server.Connect()})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.link.lostAt.Store(new(time.Now().Add(-time.Hour)))
	next := server.Connect(nats.NoReconnect())
	s.adopt(next)
	next.Close()
	start := time.Now()
	if err := s.AwaitConnection(t.Context()); err == nil || time.Since(start) < reconnectGrace {
		t.Errorf("waited %v for the connection: %v", time.Since(start), err)
	}
}
