package hub_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/events"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

var messages = []string{
	`{"type":6,"topic":"t","data":{"a":[1,2]}}`,
	`{"type":6,"topic":"t", "data": "spaced"}`,
	`{"type":6,"topic":"t","data":1,"data":2}`,
	`{"type":6,"topic":"t","data":1,"offset":2,"info":3,"error":4,"clients":5}`,
	`{"type":6,"topic":"t","sdp":"no data"}`,
	`{"type":6,"topic":"t"}`,
}

// jsonEnvelopes returns the envelopes of the four JSON protocols, and two senders.
func jsonEnvelopes() ([]hub.Envelope, []*hub.Client) {
	registry := metrics.New()
	server := loop.New(loop.Options{Limits: limit.New(registry, config.Limits{}), Metrics: registry})
	h := hub.New(server, func(shard.Name, bool) {})
	peers.New(server, h)
	signal.New(server, h)
	events.New(server, h)
	centrifuge.New(server, h, nil)

	// Without authorisation a sender has no grant. An empty one stands in for a token's.
	var senders []*hub.Client
	for _, grant := range []*auth.Grant{nil, new(auth.Grant)} {
		c := new(hub.Client)
		h.InitSink(c, hub.Kind{}, 42, nil)
		c.SetGrant(grant)
		senders = append(senders, c)
	}
	return h.Envelopes(), senders
}

func TestASenderAndItsEnvelopesAllocateNothing(t *testing.T) {
	envelopes, senders := jsonEnvelopes()
	topic, buf, out := []byte("t"), make([]byte, 0, 256), make([]byte, 0, 256)
	for _, from := range senders {
		for _, message := range []string{messages[0], messages[3]} {
			members, _ := jsonscan.Object(nil, []byte(message))
			p := new(hub.Publication)
			allocations := testing.AllocsPerRun(1000, func() {
				*p = hub.Publication{Topic: topic, Extra: buf}
				p.AddFields(members, "src")
				p.Sign(from)
				for _, envelope := range envelopes {
					out = envelope.AppendPublication(out[:0], p)
				}
				p.Pack(out[:0])
			})
			if allocations > 0 {
				t.Errorf("%s: %v allocations", message, allocations)
			}
		}
	}
}

func FuzzAPackedPublicationIsDeliveredAlike(f *testing.F) {
	for _, message := range messages {
		f.Add(message)
	}
	envelopes, senders := jsonEnvelopes()
	f.Fuzz(func(t *testing.T, message string) {
		members, err := jsonscan.Object(nil, []byte(message))
		if err != nil {
			return
		}
		for _, from := range senders {
			p := &hub.Publication{Topic: []byte("t")}
			p.AddFields(members, "src")
			p.Sign(from)
			k := p.Pack(nil)
			fields := bytes.Join(k.Fields[:], nil)
			if value, only := bytes.CutPrefix(fields, []byte(`,"data":`)); len(k.Info) > 0 && (!only || !json.Valid(value)) {
				t.Errorf("a record with Info has the fields %s", fields)
			}
			k.Fields = [3][]byte{fields}
			unpacked := &hub.Publication{Topic: p.Topic}
			unpacked.Unpack(k)
			for _, envelope := range envelopes {
				want := string(envelope.AppendPublication(nil, p))
				if !json.Valid([]byte(strings.TrimPrefix(want, "data: "))) {
					t.Errorf("%s is not JSON", want)
				}
				for _, other := range []*hub.Publication{unpacked, p.WithoutShape()} {
					if got := string(envelope.AppendPublication(nil, other)); got != want {
						t.Errorf("got %s, want %s", got, want)
					}
				}
			}
		}
	})
}
