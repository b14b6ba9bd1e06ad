package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// backlog is a topic with many pages of history, and a resumed callback that goes at the test's pace.
type backlog struct {
	*gt.Node
	t        *testing.T
	messages chan gateway.Message
}

const backlogSize = 400

func keepingAll(c *gateway.Config) {
	c.History.Topics, c.History.Size, c.Limits.PendingBytes = []string{"*"}, 10*backlogSize, 256<<10
}

func fillHistory(t *testing.T, g *gt.Node) {
	t.Helper()
	item := fmt.Sprintf(`{"topic":"t","data":%q}`, strings.Repeat("x", 10_000))
	if r := g.Admin(http.MethodPost, "/api/publish", "["+strings.Repeat(item+",", backlogSize-1)+item+"]"); r.Status != http.StatusOK {
		t.Fatal(r)
	}
}

func resumeBacklog(t *testing.T, g *gt.Node) backlog {
	t.Helper()
	b := backlog{g, t, make(chan gateway.Message)}
	recovered, err := g.Resume(t.Context(), "t", gateway.Position{}, func(m gateway.Message) {
		select {
		case b.messages <- m:
		case <-t.Context().Done():
		}
	})
	if !recovered || err != nil {
		t.Fatal(recovered, err)
	}
	return b
}

func (b backlog) next() gateway.Message {
	b.t.Helper()
	select {
	case m := <-b.messages:
		return m
	case <-time.After(gt.Patience):
		b.t.Fatal("no message came")
		return gateway.Message{}
	}
}

func (b backlog) expect(first, last uint64) {
	b.t.Helper()
	for offset := first; offset <= last; offset++ {
		if m := b.next(); m.Position.Offset != offset || m.Missed {
			b.t.Fatalf("got offset %d, missed: %t; want %d", m.Position.Offset, m.Missed, offset)
		}
	}
}

func (b backlog) publish() {
	b.t.Helper()
	if _, err := b.PublishAndWait(b.t.Context(), "t", nil); err != nil {
		b.t.Fatal(err)
	}
}

func TestResumeReadsAtTheCallbacksPace(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keepingAll)
	fillHistory(t, g)
	b := resumeBacklog(t, g)
	b.expect(1, 10)
	fillHistory(t, g) // far more than may wait for a live callback
	// The callback does not get this one, so it had not been read.
	if err := g.RemovePublication(t.Context(), "t", 100); err != nil {
		t.Fatal(err)
	}
	b.expect(11, 99)
	b.expect(101, 2*backlogSize)
	g.AwaitMetric("signalbox_subscriptions", 1)
	b.publish()
	b.expect(2*backlogSize+1, 2*backlogSize+1)
}

func TestAResumedCallbackIsToldWhatWasDroppedBeforeItGotThere(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keepingAll)
	fillHistory(t, g)
	b := resumeBacklog(t, g)
	if err := g.ClearHistory(t.Context(), "t"); err != nil {
		t.Fatal(err)
	}
	b.publish()
	told := false
	for offset := uint64(0); offset <= backlogSize; {
		m := b.next()
		told, offset = told || m.Missed, m.Position.Offset
	}
	if !told {
		t.Error("no message had Missed set")
	}
	b.publish()
	b.expect(backlogSize+2, backlogSize+2)
}

func TestSubscribingEndsABacklog(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, keepingAll)
	fillHistory(t, g)
	resumeBacklog(t, g).expect(1, 1)
	live := backlog{g, t, make(chan gateway.Message, 1)}
	if err := g.Gateway.Subscribe("t", func(m gateway.Message) { live.messages <- m }); err != nil {
		t.Fatal(err)
	}
	live.publish()
	live.expect(backlogSize+1, backlogSize+1)
}

func TestABacklogOutlastsAnOutageOfTheStore(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	fillHistory(t, gt.Start(t, keepingAll, gt.OnNATS(nats.URL())))
	g := gt.Start(t, keepingAll, gt.OnNATS("nats://"+link.Addr))
	b := resumeBacklog(t, g)
	link.Cut()
	time.AfterFunc(3*time.Second, link.Heal) // the outage is longer than a read waits
	b.expect(1, backlogSize)
}
