package cluster

import (
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// rig is a serving node with an open link to another, and no goroutines.
type rig struct {
	*Cluster
	t     *testing.T
	other *node
}

func newRig(t *testing.T) rig {
	registry := metrics.New()
	limits := limit.New(registry, config.Limits{QueueBytes: 32 << 20})
	server := loop.New(loop.Options{Limits: limits, Metrics: registry, Log: slog.Default()})
	c := New(server, hub.New(server, func(shard.Name, bool) {}), "test")
	c.SetID(1)
	c.lock()
	defer c.unlock()
	other := c.nodeFor(2, 0)
	c.openLink(other, 1)
	other.wants.listed = true
	c.setPhase(phaseServing)
	return rig{c, t, other}
}

func (r rig) hear(kind byte, name shard.Name) {
	const complete = 1 << 60 // so that nothing counts as missed
	r.handleRecord(r.other, fields{kind}.name(name).number(0).number(complete))
}

func (r rig) publish(topic, data string) {
	p := hub.Publication{Topic: []byte(topic)}
	p.SetData([]byte(data))
	if err := r.Publish(&p); err != nil {
		r.t.Error(err)
	}
}

// sent calls handle with each record that has been written to the link.
func (r rig) sent(handle func(kind uint64, fields *varint.Reader)) {
	r.lock()
	defer r.unlock()
	far, records := link.New(1), new(link.Records)
	pass := func(from, to *link.Link) {
		d := from.Draft(maxMessage)
		d.Store()
		if d.Due {
			frame, _ := link.Parse(d.AppendFrame(nil))
			to.Receive(frame)
		}
	}
	for r.other.link.Unsent() > 0 {
		pass(r.other.link, far)
		records.Feed(far.Read(), func(record []byte) bool {
			fields := &varint.Reader{Rest: record}
			handle(fields.Number(), fields)
			return true
		})
		pass(far, r.other.link)
	}
}

func TestPublishersNeedNoLockAndKeepTheirOrder(t *testing.T) {
	const publishers, each = 4, 200
	r := newRig(t)
	r.hear(recordWant, shard.Name{Text: "*", Pattern: true})
	r.lock()
	var group sync.WaitGroup
	for publisher := range publishers {
		group.Go(func() {
			for i := range each {
				r.publish(strconv.Itoa(publisher), strconv.Itoa(i))
			}
			if err := r.RoomToJoin(); err != nil || r.Clients([]byte("t")) != 0 {
				t.Error(err)
			}
		})
	}
	late := time.AfterFunc(30*time.Second, func() { panic("the publishers wait for the lock") })
	group.Wait()
	late.Stop()
	r.unlock()
	r.Tell(r.other.id, ServiceUsers, nil)

	var serial uint64
	next, told := map[string]int{}, false
	r.sent(func(kind uint64, fields *varint.Reader) {
		told = told || kind == recordAsk
		if kind != recordPublication {
			return
		}
		serial++
		got := fields.Number()
		p, _, _ := ReadPublication(fields.Rest)
		if told || got != serial || string(p.Data()) != strconv.Itoa(next[string(p.Topic)]) {
			t.Fatalf("record %d has serial %d, and message %s of %s; after the request: %v", serial, got, p.Data(), p.Topic, told)
		}
		next[string(p.Topic)]++
	})
	if serial != publishers*each || !told {
		t.Fatalf("%d publications were sent; the request: %v", serial, told)
	}
}

func TestEveryPublicationAfterAWantIsSent(t *testing.T) {
	for _, name := range []shard.Name{{Text: "topic"}, {Text: "top*", Pattern: true}} {
		r := newRig(t)
		var publishers sync.WaitGroup
		for range 2 {
			publishers.Go(func() {
				for range 50_000 {
					r.publish("topic", "0")
				}
			})
		}
		var due []uint64
		for last := uint64(0); last < 100_000; runtime.Gosched() {
			r.lock()
			r.receiveWant(r.other, &varint.Reader{Rest: fields(nil).name(name).number(0).number(1 << 60)})
			first := r.serial + 1
			r.unlock()
			r.publish("topic", "0")
			r.lock()
			r.receiveUnwant(r.other, &varint.Reader{Rest: fields(nil).name(name)})
			last = r.serial
			r.unlock()
			for serial := first; serial <= last; serial++ {
				due = append(due, serial)
			}
		}
		publishers.Wait()
		var sent []uint64
		r.sent(func(kind uint64, fields *varint.Reader) {
			if kind == recordPublication {
				sent = append(sent, fields.Number())
			}
		})
		if !slices.Equal(sent, due) {
			t.Errorf("%v: %d publications were sent, and %d were made while it was wanted", name, len(sent), len(due))
		}
	}
}

func TestWhatNoNodeWantsIsNotCopiedAndWakesNobody(t *testing.T) {
	names := []shard.Name{{Text: "topic"}, {Text: "top*", Pattern: true}}
	for ending, end := range map[string]func(rig){
		"unwanted": func(r rig) {
			for _, name := range append(names, names...) {
				r.hear(recordUnwant, name)
			}
		},
		"new epoch": func(r rig) { r.lock(); r.openLink(r.other, 2); r.unlock() },
		"dead":      func(r rig) { r.lock(); r.markDead(r.other, "test"); r.unlock() },
	} {
		r := newRig(t)
		for _, name := range append(names, names...) {
			r.hear(recordWant, name)
		}
		end(r)
		<-r.wake
		r.publish("topic", "0")
		if r.outbox.newest.Load().body != nil || len(r.wake) > 0 {
			t.Errorf("%s: the publication was copied, or woke the sender", ending)
		}
		r.hear(recordWant, names[0])
		r.publish("topic", "0")
		if r.outbox.newest.Load().body == nil || len(r.wake) == 0 {
			t.Errorf("%s: a later want has no effect", ending)
		}
	}
}

func TestTheOutboxIsBoundedAndASmallPublicationAllocatesNothing(t *testing.T) {
	r := newRig(t)
	r.hear(recordWant, shard.Name{Text: "topic"})
	p := hub.Publication{Topic: []byte("topic")}
	p.SetData(fmt.Appendf(nil, "%0200d", 1))
	if allocations := testing.AllocsPerRun(1000, func() { _ = r.Publish(&p) }); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
	bound := r.server.Limits.QueueBytes
	for sent := 0; r.Publish(&p) == nil; sent += p.Size() {
		if sent > bound.Max+bound.Max/outboxShare {
			t.Fatalf("%d bytes are waiting", sent)
		}
	}
}
