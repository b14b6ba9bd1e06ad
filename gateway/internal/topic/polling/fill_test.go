package polling

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

type noEngines struct{ hub.Engines }

func (noEngines) Attached() bool { return false }

// stalledRegistry has 40 mailboxes in the topic "t", and loops that never run. It takes any posted message for a ping.
func stalledRegistry(t *testing.T) *Registry {
	var cfg config.Config
	flagtag.SetDefaults(&cfg)
	o, registry := newRegistry(), metrics.New()
	o.limits = limit.New(registry, cfg.Limits)
	o.Server = loop.New(loop.Options{LoopCount: 2, Limits: o.limits, Metrics: registry})
	o.Hub = hub.New(o.Server, func(shard.Name, bool) {})
	o.Hub.Engines = noEngines{}
	o.ctx, o.mailboxes = t.Context(), map[string]*mailbox{}
	o.Protocol.Decode = func(jsonscan.Members) (Command, error) { return Command{Verb: Ping}, nil }
	for i := range uint64(40) {
		record := subscribers.Subscriber{ID: fmt.Sprint(i), Topics: []string{"t"}}
		if err := o.open(record, 1+i, func(b *mailbox) error { return b.join(b.topics, hub.SubscribeOptions{}) }); err != nil {
			t.Fatal(err)
		}
	}
	return o
}

func TestARequestComesAfterEarlierPublicationsEvenIfTheLoopIsBehind(t *testing.T) {
	o, caller := stalledRegistry(t), Caller{ID: "0"}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	publish := func() { must(o.Hub.Publish(nil, &hub.Publication{Topic: []byte("t")}, hub.PublishOptions{}, nil)) }
	expect := func(want string) {
		t.Helper()
		batch, err := o.Poll(t.Context(), caller, 0)
		batch.Confirm()
		if err != nil || string(batch.Messages) != want {
			t.Fatalf("got %s, %v; want %s", batch.Messages, err, want)
		}
	}
	publish()
	expect("[t]")

	publish()
	must(o.Post(t.Context(), caller, []byte("{}"), InOrder))
	expect(`[t,{"type":"pong"}]`)

	publish()
	must(o.Open(t.Context(), new(Reader), Caller{ID: caller.ID, OnLoop: true}, 0))
	if b := o.find(caller.ID); b.lastID != b.cursor+1 {
		t.Fatalf("a long poll found %d messages", b.lastID-b.cursor)
	}
}

func TestABurstThatMailboxesShareCountsOnceTowardsTheTotal(t *testing.T) {
	const burst = 400
	o := stalledRegistry(t)
	o.limits.TotalPendingBytes.Max = 4 * burst * entryWeight // for 40 mailboxes
	for range burst {
		if err := o.Hub.Publish(nil, &hub.Publication{Topic: []byte("t")}, hub.PublishOptions{}, nil); err != nil {
			t.Fatal(err)
		}
	}
	for _, b := range o.all() {
		batch, err := o.Poll(t.Context(), Caller{ID: b.id}, 0)
		if got := bytes.Count(batch.Messages, []byte("t")); err != nil || got != burst {
			t.Fatalf("got %d messages, %q and %v", got, batch.Notice, err)
		}
	}
	for _, b := range o.all() {
		b.remove()
	}
	if left := o.bytes.Load(); left != 0 {
		t.Fatalf("%d bytes still count", left)
	}
}
