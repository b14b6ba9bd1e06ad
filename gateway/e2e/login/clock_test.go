package login

import (
	"bufio"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// natsClock matches the time of day in JetStream's description of a stream.
var natsClock = regexp.MustCompile(`"ts":"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d`)

// shiftedNATS returns the URL of a NATS whose clock seems to differ by shift. A test cannot set a process's clock, and
// to a node that is the same as its own clock being off the other way.
func shiftedNATS(t *testing.T, addr string, shift time.Duration) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	var relays sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		relays.Wait()
	})
	const layout = `"ts":"2006-01-02T15:04:05`
	shifted := func(text []byte) []byte {
		return must(time.Parse(layout, string(text))).Add(shift).AppendFormat(nil, layout)
	}
	relay := func(node, server net.Conn) {
		defer node.Close()
		relays.Go(func() {
			defer server.Close()
			_, _ = io.Copy(server, node) // until the node ends
		})
		for lines := bufio.NewReader(server); ; {
			line, err := lines.ReadBytes('\n')
			if err != nil {
				return
			}
			_, _ = node.Write(natsClock.ReplaceAllFunc(line, shifted)) // the copy above fails too
		}
	}
	relays.Go(func() {
		for {
			node, err := listener.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { relay(node, must(net.Dial("tcp", addr))) })
		}
	})
	return "nats://" + listener.Addr().String()
}

func TestANodeWhoseClockIsAheadForgetsNoRevocation(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	flags := slices.Concat(secured, []string{"--nats-url", shiftedNATS(t, nats.Addr(0), -25*time.Hour), "--max-revocations", "1"})
	ahead := gt.Spawn(t, t.TempDir(), flags...)

	// What a node with the right time has just stored for a ttl of 24 hours.
	now, hash := time.Now().Add(-25*time.Hour).UTC(), sha256.Sum256([]byte("bob"))
	record := fmt.Sprintf(`{"user":"bob","before":%q,"expires":%q}`, now.Format(time.RFC3339), now.Add(24*time.Hour).Format(time.RFC3339))
	subject, js := "signalbox.revocations."+base64.RawURLEncoding.EncodeToString(hash[:16]), must(jetstream.New(nats.Connect()))
	must(js.Publish(t.Context(), subject, []byte(record)))
	ahead.Kill()
	ahead = gt.Spawn(t, t.TempDir(), flags...)

	expectRevoked(t, "on the node that is ahead", ahead.Target, "bob")
	callAPI(t, ahead.Target, "POST /api/disconnect", `{"user":"ann","revoke":true}`, 409) // a full list purges what it can
	if _, err := must(js.Stream(t.Context(), mainStream)).GetLastMsgForSubject(t.Context(), subject); err != nil {
		t.Errorf("the record: %v", err)
	}
}

func TestARevocationThroughANodeWhoseClockIsBehindHolds(t *testing.T) {
	t.Parallel()
	url := shiftedNATS(t, natstest.Single(t).Addr(0), 25*time.Hour)
	d := spawn(t, 1, nil, append(secured, "--nats-url", url)...)
	now := time.Now().Add(25 * time.Hour).Truncate(time.Second)
	d.api("POST /api/disconnect", `{"user":"bob","revoke":true,"ttl":3600}`, 200)
	if r := d.find("bob").Revocation; r == nil || r.Before.Before(now) || r.Expires.Before(now.Add(time.Hour)) {
		t.Errorf("at %v the revocation is %+v", now, r)
	}
}

func TestANodeWhoseClockIsAheadExpiresNoHistory(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	start := func(url string) *gt.Process {
		return gt.Spawn(t, t.TempDir(), "--nats-url", url, "--history", "*", "--history-ttl", "24h")
	}
	// Every node expires the history by the time in the latest record, so that must not be its writer's own. To see
	// which time the record has, a second node reads it when 25 hours have passed for NATS.
	ahead := start(shiftedNATS(t, nats.Addr(0), -25*time.Hour))
	callAPI(t, ahead.Target, "POST /api/publish", `{"topic":"t","data":"kept"}`, 200)
	if got := callAPI(t, ahead.Target, "GET /api/history/t", "", 200); !strings.Contains(got, "kept") {
		t.Errorf("the node that is ahead has %s", got)
	}
	if got := callAPI(t, start(nats.URL()).Target, "GET /api/history/t", "", 200); strings.Contains(got, "kept") {
		t.Errorf("the publication has the time of the node that is ahead, by which all older ones expire: %s", got)
	}
}

func TestANodeWhoseClockIsAheadEndsNoPollingSubscriber(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	ahead := gt.Start(t, withSecret, gt.OnNATS(shiftedNATS(t, nats.Addr(0), -25*time.Hour)))

	// What a node with the right time has just stored for a token of 24 hours.
	records := must(subscribers.Open(t.Context(), storetest.Open(t, store.Options{URL: nats.URL()}), 0))
	must(records.Put(t.Context(), subscribers.Subscriber{ID: "1", Owner: "bob", Expires: time.Now().Add(-time.Hour), Topics: []string{"t"}}))

	r := ahead.Do("GET", "/signal?subscriber_id=1&access_token="+tokenOf("ann", time.Time{}).token, "")
	if record, err := records.Get(t.Context(), "1"); err != nil || record.Owner != "bob" || r.Status != http.StatusForbidden {
		t.Errorf("another user got %d, and the record is %+v, %v", r.Status, record, err)
	}
}

func TestANodeSaysHowFarItsClockIsFromTheStores(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	for _, ahead := range []time.Duration{25 * time.Hour, -time.Minute, 0} {
		g := gt.Start(t, gt.OnNATS(shiftedNATS(t, nats.Addr(0), -ahead)))
		if warned := strings.Contains(g.Logs(), "clock is far"); warned != (ahead != 0) {
			t.Errorf("a node that is %v ahead has logged %s", ahead, g.Logs())
		}
		gt.Eventually(t, "the metric shows the difference", func() bool {
			return math.Round(g.Metric("signalbox_store_clock_offset_seconds")) == ahead.Seconds()
		})
	}
}
