package interop

import (
	"bytes"
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// sdkPlan is what scenarios/watch.js and goclient/watch are to do. Without a
// TokenURL, the SDK has no getToken.
type sdkPlan struct {
	URL, Token, TokenURL string
	TimeoutMs            int64 // for each reply; 0 is long enough for a busy machine
	Channels             []sdkChannel
}

type sdkChannel struct{ Name, Token, TokenURL string }

type sdkEvent struct {
	Kind, Channel string
	Topic         string // of a publication through a pattern
	Code          int
	Offset        uint64
	Lost          bool
}

// sdk is the command that runs one Centrifuge SDK.
type sdk []string

// goWatcher has the go command keep the program in its cache, and returns its path there.
var goWatcher = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "tool", "-C", "goclient", "-n", "watch").Output()
})

func withEachSDK(t *testing.T, test func(*testing.T, sdk)) {
	t.Parallel()
	t.Run("centrifuge-js", func(t *testing.T) {
		t.Parallel()
		needChatPackages(t)
		test(t, sdk{gt.Tool(t, "node"), "--experimental-websocket", "--no-warnings", filepath.Join("scenarios", "watch.js")})
	})
	t.Run("centrifuge-go", func(t *testing.T) {
		t.Parallel()
		path, err := goWatcher()
		if err != nil {
			t.Fatalf("building goclient/watch: %v", err)
		}
		test(t, sdk{strings.TrimSpace(string(path))})
	})
}

func centrifugeURL(addr string) string { return "ws://" + addr + "/connection/websocket" }

// sdkClient is a running SDK. Reading its events fails the test if it gives up, or misses or repeats a publication.
type sdkClient struct {
	t      *testing.T
	events chan sdkEvent

	counts  map[string]int    // of the events so far, by kind
	offsets map[string]uint64 // by channel
}

func (s sdk) start(t *testing.T, plan sdkPlan) *sdkClient {
	t.Helper()
	plan.TimeoutMs = cmp.Or(plan.TimeoutMs, gt.Patience.Milliseconds())
	input, err := json.Marshal(plan)
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), s[0], s[1:]...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), os.Stderr
	output, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	c := &sdkClient{t: t, events: make(chan sdkEvent, 1<<16), counts: map[string]int{}, offsets: map[string]uint64{}}
	go func() {
		defer close(c.events)
		for decoder := json.NewDecoder(output); ; {
			var e sdkEvent
			if decoder.Decode(&e) != nil {
				return
			}
			c.events <- e
		}
	}()
	t.Cleanup(func() {
		for range c.events { // until the process has ended
		}
		_ = cmd.Wait()
	})
	return c
}

// await reads events until there have been count of a kind in all.
func (c *sdkClient) await(count int, kind string) {
	c.t.Helper()
	for timeout := time.After(2 * gt.Patience); c.counts[kind] < count; {
		select {
		case e := <-c.events:
			c.note(e)
		case <-timeout:
			c.t.Fatalf("waiting for %d × %s; got %v", count, kind, c.counts)
		}
	}
}

func (c *sdkClient) note(e sdkEvent) {
	c.t.Helper()
	c.counts[e.Kind]++
	switch {
	case e.Kind == "":
		c.t.Fatal("the SDK's process has ended")
	case e.Kind == "disconnected", e.Kind == "unsubscribed":
		c.t.Fatalf("the SDK gave up: %+v", e)
	case e.Lost:
		c.t.Fatalf("%s was not recovered", e.Channel)
	case e.Kind == "publication" && e.Offset != 0:
		c.offsets[e.Channel]++
		if e.Offset != c.offsets[e.Channel] {
			c.t.Fatalf("%s: offset %d in place of %d", e.Channel, e.Offset, c.offsets[e.Channel])
		}
	}
}
