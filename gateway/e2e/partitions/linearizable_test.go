package partitions

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// storeOp is one operation on a key of the document or on a queue.
type storeOp struct {
	kind, queue, value string
	nonce              int
}

// unanswered is the outcome of a write that may take effect at any time, or never.
const unanswered = "?"

// refused is the outcome of a PUT that got an error. It may take effect, but not
// after a write that started later and was acknowledged.
const refused = "error"

// storeModel's state is a key's value, or a queue's contents each followed by a comma.
var storeModel = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		now, s := state.(string), input.(storeOp)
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

// storeHistory is the operations on one key or queue.
type storeHistory struct {
	mu           sync.Mutex
	operations   []porcupine.Operation
	acknowledged atomic.Int64
}

var logicalClock atomic.Int64

func (h *storeHistory) record(s storeOp, do func() string) string {
	call := logicalClock.Add(1)
	outcome := do()
	op := porcupine.Operation{Input: s, Call: call, Output: outcome, Return: logicalClock.Add(1)}
	switch outcome {
	case unanswered:
		defer time.Sleep(300 * time.Millisecond) // each of these doubles the checker's work
		if op.Return = math.MaxInt64; s.kind == "read" {
			return outcome
		}
	case refused:
		defer time.Sleep(300 * time.Millisecond)
	case "true":
		h.acknowledged.Add(1)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations = append(h.operations, op)
	return outcome
}

func (h *storeHistory) get(url string) string {
	return h.record(storeOp{kind: "read"}, func() string {
		switch r, err := gt.TryDo("GET", url, ""); {
		case err == nil && r.Status == 200:
			return r.Body
		case r.Status == 404:
			return ""
		}
		return unanswered
	})
}

// check returns porcupine's verdict.
func (h *storeHistory) check() porcupine.CheckResult {
	operations := slices.Clone(h.operations)
	for i := range operations {
		op := &operations[i]
		if op.Output != refused {
			continue
		}
		answered := op.Return
		op.Return = math.MaxInt64
		for _, later := range h.operations {
			if later.Output == "true" && later.Call > answered {
				op.Return = min(op.Return, later.Return)
			}
		}
	}
	return porcupine.CheckOperationsTimeout(storeModel, operations, 2*gt.Patience)
}

// useKey reads and writes a key until ctx ends, each time at the URL that pick returns.
func (h *storeHistory) useKey(ctx context.Context, pick func() string, pause time.Duration) {
	for ; ctx.Err() == nil; time.Sleep(pause) {
		url := pick()
		if h.get(url) == unanswered {
			continue
		}
		value := strconv.FormatInt(logicalClock.Add(1), 10)
		h.record(storeOp{kind: "put", value: value}, func() string {
			switch r, err := gt.TryDo("PUT", url, value); {
			case err != nil:
				return unanswered
			case r.Status != 202:
				return refused
			}
			return "true"
		})
	}
}

// useQueue is useKey for a queue.
func (h *storeHistory) useQueue(ctx context.Context, pick func() string, queue string, pause time.Duration) {
	for nonce := 0; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		conn, _, err := gt.TryDial(pick(), nil)
		for i := 0; err == nil && i < 10 && ctx.Err() == nil; i++ { // then on to the next node
			s := storeOp{kind: "send", value: strconv.FormatInt(logicalClock.Add(1), 10), queue: queue, nonce: nonce}
			if h.record(s, func() string { return sendToQueue(conn, s) }) == unanswered {
				break
			}
			nonce++
			time.Sleep(pause)
		}
		if err == nil {
			_ = conn.CloseNow()
		}
	}
}

func sendToQueue(conn *websocket.Conn, s storeOp) string {
	ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
	defer cancel()
	_ = conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil,
		`{"type":"send","message":{"queueId":%q,"nonce":%d,"signature":"","content":%q,"contentIV":""}}`, s.queue, s.nonce, s.value))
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
	return unanswered
}

func queueContents(g *gt.Target, queue string) (contents string) {
	s := g.Dial("/seed")
	s.Send(`{"type":"subscribe","queueId":%q}`, queue)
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
