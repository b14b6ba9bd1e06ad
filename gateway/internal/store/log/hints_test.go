package log_test

import (
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestAHintReachesEveryNodeAndLapses(t *testing.T) {
	server := natstest.Single(t)
	open := func(lifetime time.Duration) *log.Hints {
		s := storetest.Open(t, store.Options{Conn: server.Connect()})
		hints := log.OpenHints(s, "document", lifetime)
		if err := s.NATS().Flush(); err != nil {
			t.Fatal(err)
		}
		return hints
	}
	sender, other, forgetful := open(time.Hour), open(time.Hour), open(0)
	sender.Send("a", 7)
	for _, h := range []*log.Hints{sender, other, forgetful} {
		<-h.Changed
		kept := h != forgetful
		if number, ok := h.Get("a"); ok != kept || number != 7 || (h.Highest("b") == 7) != kept || h.Highest("a") != 0 {
			t.Errorf("kept should be %t; got %d, %t, and %d as the highest", kept, number, ok, h.Highest("b"))
		}
	}
}
