package hub_test

import (
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// recorder is a mailbox that keeps the data of what it gets.
type recorder struct {
	hub.Client
	mu    sync.Mutex
	got   []string
	calls int
}

func (r *recorder) Receive(run *hub.Run) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls++
	for _, p := range run.Publications {
		r.got = append(r.got, string(p.Data()))
	}
}

func (r *recorder) Wake() {}
func (r *recorder) Gap()  { r.Receive(hub.NewRun(publication("", `"gap"`))) }

func (r *recorder) has(want ...string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Equal(r.got, want)
}

func publication(topic, data string) *hub.Publication {
	p := &hub.Publication{Topic: []byte(topic)}
	p.SetData([]byte(data))
	return p
}

type noEngines struct{ hub.Engines }

func (noEngines) Attached() bool { return false }

// mailroom is a hub whose four loops have not started, with 100 mailboxes in the topic "large".
type mailroom struct {
	*hub.Hub
	t      *testing.T
	server *loop.Server
	boxes  []*recorder
}

func newMailroom(t *testing.T) *mailroom {
	registry := metrics.New()
	limits := limit.New(registry, gateway.DefaultConfig().Limits)
	server := loop.New(loop.Options{
		LoopCount: 4, Flush: "write", Limits: limits, Metrics: registry, Log: slog.Default(),
	})
	m := &mailroom{Hub: hub.New(server, func(shard.Name, bool) {}), t: t, server: server}
	m.Engines = noEngines{}
	for range 100 {
		box := new(recorder)
		m.InitMailbox(&box.Client, hub.Kind{}, 0, box)
		m.subscribe(box, "large")
		m.boxes = append(m.boxes, box)
	}
	return m
}

func (m *mailroom) subscribe(box *recorder, topic string) {
	if _, err := m.SubscribeAndWait(m.t.Context(), &box.Client, hub.Names(topic), hub.SubscribeOptions{}); err != nil {
		m.t.Fatal(err)
	}
}

func (m *mailroom) publish(topic string, data ...string) {
	for _, value := range data {
		if err := m.Publish(nil, publication(topic, value), hub.PublishOptions{}, nil); err != nil {
			m.t.Fatal(err)
		}
	}
}

// count returns how many mailboxes have got exactly want.
func (m *mailroom) count(want ...string) (n int) {
	for _, box := range m.boxes {
		if box.has(want...) {
			n++
		}
	}
	return n
}

func TestEachLoopFillsItsShareOfALargeTopicsMailboxes(t *testing.T) {
	m := newMailroom(t)
	var burst []string
	for i := range 200 {
		burst = append(burst, strconv.Itoa(i))
	}
	m.publish("large", burst...)
	if empty := m.count(); empty != 100 {
		t.Fatalf("the publisher filled %d mailboxes", 100-empty)
	}
	m.Fill(&m.boxes[0].Client)
	if full := m.count(burst...); full != 25 || !m.boxes[0].has(burst...) {
		t.Fatalf("one of four loops has %d of 100 mailboxes", full)
	}

	if _, err := m.server.Listen("127.0.0.1:0", nil, false); err != nil {
		t.Fatal(err)
	}
	defer m.server.Stop()
	if err := m.server.Start(); err != nil {
		t.Fatal(err)
	}
	gt.Eventually(t, "the loops have filled the rest", func() bool { return m.count(burst...) == 100 })
	for _, box := range m.boxes {
		if box.calls != 1 {
			t.Fatalf("a burst took a mailbox %d steps", box.calls)
		}
	}
}

func TestNothingOvertakesWhatWaitsForAMailbox(t *testing.T) {
	m := newMailroom(t)
	box, late := m.boxes[0], new(recorder)
	m.subscribe(box, "small")
	m.publish("small", "1")
	if !box.has("1") {
		t.Fatalf("a small topic waited for a loop: %v", box.got)
	}
	m.publish("large", "2")
	m.publish("small", "3")
	m.InitMailbox(&late.Client, hub.Kind{}, 0, late)
	m.subscribe(late, "large")
	m.publish("large", "4")
	m.Interrupt(shard.Name{Text: "large"})
	m.publish("large", "5")
	m.Fill(&box.Client)
	m.Fill(&late.Client)
	if !box.has("1", "2", "3", "4", `"gap"`, "5") || !late.has("4", `"gap"`, "5") {
		t.Fatalf("got %v and %v", box.got, late.got)
	}
}

func TestAPublisherFillsTheMailboxesOfALoopThatIsFarBehind(t *testing.T) {
	m := newMailroom(t)
	m.boxes = m.boxes[:1]
	for i := 0; m.count() == 1; i++ {
		if i == 100 {
			t.Fatal("6 MB are waiting")
		}
		m.publish("large", fmt.Sprintf("%q", strings.Repeat("x", 60_000)))
	}
}

func TestAlternatingTopicsCostAMailboxOneStepAndKeepTheirOrder(t *testing.T) {
	m := newMailroom(t)
	for _, box := range m.boxes[:40] {
		m.subscribe(box, "other")
	}
	for _, box := range m.boxes[:10] {
		m.Unsubscribe(&box.Client, shard.Name{Text: "large"})
	}
	for i := range 6 {
		m.publish([]string{"large", "other"}[i%2], strconv.Itoa(i))
	}
	for _, box := range m.boxes {
		m.Fill(&box.Client)
		if box.calls != 1 {
			t.Fatalf("a mailbox took %d steps", box.calls)
		}
	}
	other, both, large := m.count("1", "3", "5"), m.count("0", "1", "2", "3", "4", "5"), m.count("0", "2", "4")
	if other != 10 || both != 30 || large != 60 {
		t.Fatalf("%d, %d and %d mailboxes have their topics' publications", other, both, large)
	}
}

func TestMoreBusyTopicsThanFitARoundKeepTheirOrder(t *testing.T) {
	m := newMailroom(t)
	var want []string
	for i := range 150 {
		m.subscribe(m.boxes[0], strconv.Itoa(i))
	}
	m.publish("large", "-1") // so that the small topics wait too
	for i := range 150 {
		want = append(want, strconv.Itoa(i))
		m.publish(want[i], want[i])
	}
	m.Fill(&m.boxes[0].Client)
	if !m.boxes[0].has(slices.Insert(want, 0, "-1")...) {
		t.Fatalf("got %v", m.boxes[0].got)
	}
}
