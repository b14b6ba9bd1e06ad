package cluster_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// step is one operation on a key of the document or on a queue.
type step struct {
	kind, value string
	nonce       int
}

// unknown is the outcome of a write that may take effect at any time, or never.
const unknown = "?"

// model's state is a key's value, or a queue's contents each followed by a comma.
var model = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		now, s := state.(string), input.(step)
		fits := strings.Count(now, ",") == s.nonce
		switch {
		case s.kind == "read":
			return output == now, now
		case s.kind == "put":
			return true, s.value
		case fits:
			return output != "false", now + s.value + ","
		}
		return output != "true", now
	},
}

// history is the operations on one key or queue.
type history struct {
	mu           sync.Mutex
	operations   []porcupine.Operation
	acknowledged atomic.Int64
}

var clock atomic.Int64

func (h *history) record(s step, do func() string) string {
	call := clock.Add(1)
	outcome := do()
	op := porcupine.Operation{Input: s, Call: call, Output: outcome, Return: clock.Add(1)}
	switch outcome {
	case unknown:
		defer time.Sleep(300 * time.Millisecond) // each of these doubles the checker's work
		if op.Return = math.MaxInt64; s.kind == "read" {
			return outcome
		}
	case "true":
		h.acknowledged.Add(1)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations = append(h.operations, op)
	return outcome
}

func (h *history) get(url string) string {
	return h.record(step{kind: "read"}, func() string {
		switch r, err := gt.TryDo("GET", url, ""); {
		case err == nil && r.Status == 200:
			return r.Body
		case r.Status == 404:
			return ""
		}
		return unknown
	})
}

func (h *history) useKey(ctx context.Context, url string) {
	for ctx.Err() == nil {
		if h.get(url) == unknown {
			continue
		}
		value := strconv.FormatInt(clock.Add(1), 10)
		h.record(step{kind: "put", value: value}, func() string {
			if r, _ := gt.TryDo("PUT", url, value); r.Status == 202 {
				return "true"
			}
			return unknown
		})
	}
}

func (h *history) useQueue(ctx context.Context, url string) {
	for nonce := 0; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		conn, _, err := gt.TryDial(url, nil)
		for i := 0; err == nil && i < 10; i++ { // then on to the next node
			s := step{kind: "send", value: strconv.FormatInt(clock.Add(1), 10), nonce: nonce}
			if h.record(s, func() string { return send(conn, s) }) == unknown {
				break
			}
			nonce++
		}
		if err == nil {
			_ = conn.CloseNow()
		}
	}
}

func send(conn *websocket.Conn, s step) string {
	ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
	defer cancel()
	_ = conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil,
		`{"type":"send","message":{"queueId":"q","nonce":%d,"signature":"","content":%q,"contentIV":""}}`, s.nonce, s.value))
	_, text, _ := conn.Read(ctx)
	var reply struct {
		Response struct {
			Status bool
			Error  string
		}
	}
	switch _ = json.Unmarshal(text, &reply); {
	case reply.Response.Status:
		return "true"
	case strings.Contains(reply.Response.Error, "nonce"):
		return "false"
	}
	return unknown
}

func readQueue(g *gt.Target) (contents string) {
	s := g.Dial("/seed")
	s.Send(`{"type":"subscribe","queueId":"q"}`)
	s.Expect(`{"type":"response","response":{"status":true}}`)
	for {
		e := gt.Decode[struct {
			Event struct {
				Type    string
				Message struct{ Content string }
			}
		}](s).Event
		if e.Type == "wait" {
			return contents
		}
		contents += e.Message.Content + ","
	}
}

func TestNoAcknowledgedWriteIsLostToKillsOrARollingRestart(t *testing.T) {
	t.Parallel()
	nats := natstest.Cluster(t)
	spawn := func(addr string) *gt.Process {
		return gt.SpawnCommand(t, exec.Command(gt.Binary(t), "serve", "--listen", addr, "--admin", "127.0.0.1:0",
			"--nats-url", nats.URL(), "--proxy-protocol", "127.0.0.0/8"))
	}
	// Addresses of their own keep other tests from taking a port during a restart.
	var nodes []*gt.Process
	for i := range 3 {
		host := fmt.Sprint("127.0.0.", 101+i)
		if probe, err := net.Listen("tcp", host+":0"); err != nil {
			host = "127.0.0.1"
		} else {
			_ = probe.Close()
		}
		nodes = append(nodes, spawn(host+":0"))
	}
	front := gt.Balance(t, nodes[0].Target, nodes[1].Target, nodes[2].Target)
	keyURL := "http://" + front.Addr + "/icepeak/k"

	var key, queue history
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for range 2 {
		clients.Go(func() { key.useKey(ctx, keyURL) })
		clients.Go(func() { queue.useQueue(ctx, "ws://"+front.Addr+"/seed") })
	}
	progress := func() {
		for _, h := range []*history{&key, &queue} {
			for range 3 {
				goal := h.acknowledged.Load() + 5
				gt.Eventually(t, "writes go on", func() bool { return h.acknowledged.Load() >= goal })
			}
		}
	}

	progress()
	nodes[0].Kill()
	progress()
	nodes[0] = spawn(nodes[0].Addr)
	for _, stream := range []string{"signalbox_document", "signalbox_queues"} {
		leader := nats.Leader(stream)
		nats.Kill(leader)
		progress()
		nats.Restart(leader)
	}
	for i, node := range nodes {
		if code := node.Terminate(); code != 0 {
			t.Fatalf("exit code %d:\n%s", code, node.Logs())
		}
		nodes[i] = spawn(node.Addr)
		progress()
	}
	stop()
	clients.Wait()

	gt.Eventually(t, "the key is read", func() bool { return key.get(keyURL) != unknown })
	queue.record(step{kind: "read"}, func() string { return readQueue(front) })
	for name, h := range map[string]*history{"document": &key, "queue": &queue} {
		t.Logf("%s: %d operations, %d acknowledged writes", name, len(h.operations), h.acknowledged.Load())
		if result := porcupine.CheckOperationsTimeout(model, h.operations, 2*gt.Patience); result != porcupine.Ok {
			t.Errorf("the %s's history is %v", name, result)
		}
	}
}
