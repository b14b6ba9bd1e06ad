package partitions

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// expectPolled polls for the numbers from first to last, with no notice and nothing else.
func expectPolled(t *testing.T, p gt.Poller, first, last int) {
	t.Helper()
	for next := first; next <= last; {
		events := p.Poll("&wait=20")
		var batch []struct{ Data int }
		if len(events) != 1 || json.Unmarshal([]byte(events[0].Data), &batch) != nil {
			t.Fatalf("subscriber %s got %.300v, want message %d", p.ID, events, next)
		}
		for _, m := range batch {
			if m.Data != next || next > last {
				t.Fatalf("subscriber %s got %d, want %d of %d", p.ID, m.Data, next, last)
			}
			next++
		}
	}
}

// timeOut waits for answers as long as a client would. It fails if one comes, because that request was not held up.
func timeOut(t *testing.T, requests []*gt.Raw) {
	t.Helper()
	const clientTimeout = 1500 * time.Millisecond
	var clients sync.WaitGroup
	for i, conn := range requests {
		clients.Go(func() {
			_ = conn.SetReadDeadline(time.Now().Add(clientTimeout))
			if _, err := conn.Reader.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("request %d was not held up: its read gave %v", i, err)
			}
		})
	}
	clients.Wait()
}

// Each case holds up a poll and an unsubscribe until their client has gone on elsewhere.
func TestARequestThatRunsLateTakesAndChangesNothing(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	owner, other := c.Nodes[0], c.Nodes[1]
	front := relay.New(t, owner.Addr)
	for name, fault := range map[string]struct {
		via        *gt.Target
		start, end func()
		holdsPosts bool // before they reach a gateway, which then cannot tell that they are late
	}{
		"a black-holed node":   {other.Target, c.Links(1).BlackHole, c.Heal, false},
		"a paused node":        {other.Target, other.Pause, other.Resume, true},
		"a black-holed client": {owner.Via(front.Addr), front.BlackHole, front.Heal, true},
	} {
		t.Log(name)
		p := gt.Poller{Target: owner.Target, ID: name}
		p.Post(`{"type":"subscribe","topics":[%q]}`, name)
		begun := other.Metric("signalbox_http_requests_total")
		fault.start()
		requests := []string{"GET " + p.Path(), "GET " + p.Path() + "&wait=20"}
		if !fault.holdsPosts {
			requests = append(requests, "POST "+p.Path()+"&message="+url.QueryEscape(`{"type":"unsubscribe","topics":["`+name+`"]}`))
		}
		var late []*gt.Raw
		for _, request := range requests {
			conn := fault.via.Raw()
			conn.Send(request + " HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n")
			_ = conn.CloseWrite() // to the gateway the same as Close, and the test sees when it is done
			late = append(late, conn)
		}
		if !fault.holdsPosts {
			gt.Eventually(t, "the node has the requests", func() bool {
				begun++ // reading the metric counts too
				return other.Metric("signalbox_http_requests_total") >= begun+float64(len(late))
			})
		}
		timeOut(t, late)

		publishNumbers(t, owner, name, 1, 1)
		expectPolled(t, p, 1, 1)
		p.Post(`{"type":"subscribe","topics":[%q]}`, name)
		publishNumbers(t, owner, name, 2, 3)
		fault.end()
		for _, conn := range late {
			_ = conn.SetReadDeadline(time.Now().Add(gt.Patience))
			if _, err := io.Copy(io.Discard, conn.Reader); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatal("a late request never ended")
			}
		}
		c.AwaitHealthy()
		publishNumbers(t, owner, name, 4, 4)
		expectPolled(t, p, 2, 4)
	}
}

func TestADrainOutwaitsAShortBreak(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	leaving := c.Nodes[0]
	const subscribers = 6
	for id := range subscribers {
		gt.Poller{Target: leaving.Target, ID: fmt.Sprint(id)}.Post(`{"type":"subscribe","topics":["t"]}`)
	}
	publishNumbers(t, leaving, "t", 1, 3)

	c.NATS.Routes(0).BlackHole()
	_ = leaving.Subscribe("other").Conn.CloseNow() // returns once the other nodes are late
	_ = leaving.Cmd.Process.Signal(syscall.SIGTERM)
	gt.Eventually(t, "the drain waits for a late node", func() bool { return strings.Contains(leaving.Logs(), "wait for a late node") })
	c.Heal()
	for id := range subscribers {
		expectPolled(t, gt.Poller{Target: c.Nodes[1].Target, ID: fmt.Sprint(id)}, 1, 3)
	}
}
