package hub_test

import (
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
)

func latestAfter(delay time.Duration) gt.Option {
	return func(c *gateway.Config) {
		c.Topics, c.Fsync = []gateway.TopicRule{{Match: "t", Latest: new(true), BatchDelay: &delay}}, "interval"
	}
}

func store(t *testing.T, h *hub.Hub, n int) {
	t.Helper()
	p := &hub.Publication{Topic: []byte("t")}
	p.SetData([]byte(strconv.Itoa(n)))
	if _, err := h.PublishAndWait(t.Context(), nil, p, hub.PublishOptions{}); err != nil {
		t.Fatal(err)
	}
}

func TestSubscribersShareTheEncodingOfAValueWhetherOrNotItWaits(t *testing.T) {
	const subscribers, values = 100 * loops, 20
	for _, delay := range []time.Duration{0, 300 * time.Millisecond} {
		h, g := startHub(t, latestAfter(delay))
		var envelopes atomic.Int32
		h.WrapEnvelopes(func(e hub.Envelope) hub.Envelope { return countedEnvelope{e, &envelopes} })
		var room []*gt.Socket
		for range subscribers {
			room = append(room, g.Subscribe("t"))
		}
		store(t, h, 0) // which a subscriber that has just come may get from a read
		for _, s := range room {
			s.Read()
		}
		envelopes.Store(0)
		for n := range values {
			store(t, h, n+1)
		}
		for _, s := range room {
			for got := ""; !strings.Contains(got, `"data":`+strconv.Itoa(values)); {
				got = s.Read()
			}
		}
		if n := envelopes.Load(); n > 2*values*loops {
			t.Errorf("with a delay of %v, %d values were encoded %d times", delay, values, n)
		}
	}
}

func TestAValueThatWaitsDoesNotFollowANewerPublicationWhenTheRuleHasChanged(t *testing.T) {
	h, g := startHub(t, latestAfter(10*time.Second))
	s := g.Subscribe("t")
	store(t, h, 1)
	s.Read()
	store(t, h, 2) // if the first came from a read, this one begins the rest
	store(t, h, 3)
	cfg := gateway.DefaultConfig()
	cfg.History.Topics = []string{"t"}
	policy, err := rules.PolicyOf((*config.Config)(&cfg))
	if err != nil {
		t.Fatal(err)
	}
	h.SetRules(rules.New(policy))
	store(t, h, 4)
	for got := ""; !strings.Contains(got, `"data":4`); {
		got = s.Read()
	}
	s.Ping()
}
