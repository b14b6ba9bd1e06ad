package partitions

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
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
// after an acknowledged write that began once the error had come.
const refused = "error"

// storeState is the model's state.
type storeState struct {
	contents   string // a key's value, or a queue's contents each followed by a comma
	latestCall int64  // when the newest of the acknowledged PUTs that have taken effect began
}

// storeModel's input is the whole recorded operation, because the rule for a refused PUT needs its times.
var storeModel = porcupine.Model{
	Init: func() any { return storeState{} },
	Step: func(state, input, output any) (bool, any) {
		now, op := state.(storeState), input.(porcupine.Operation)
		switch s := op.Input.(storeOp); {
		case s.kind == "read":
			return output == now.contents, now
		case s.kind == "put" && output == "true":
			return true, storeState{s.value, max(now.latestCall, op.Call)}
		case s.kind == "put":
			return now.latestCall < op.Return, storeState{s.value, now.latestCall}
		case strings.Count(now.contents, ",") == s.nonce:
			return output != "false", storeState{contents: now.contents + s.value + ","}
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
		defer time.Sleep(300 * time.Millisecond) // as a client would before it tries again
		op.Return = math.MaxInt64
		if s.kind == "read" {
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

// check returns porcupine's verdict. A queue's history must end with a read.
//
// Each write with an unknown outcome doubles the search, so the reads settle those first.
// Values are unique: a write that no read shows can be left out, and a send that one shows was stored.
func (h *storeHistory) check() porcupine.CheckResult {
	shown := map[string]bool{}
	for _, op := range h.operations {
		if op.Input.(storeOp).kind == "read" {
			for value := range strings.SplitSeq(op.Output.(string), ",") {
				shown[value] = true
			}
		}
	}
	var operations []porcupine.Operation
	for _, recorded := range h.operations {
		op, s := recorded, recorded.Input.(storeOp)
		op.Input = recorded
		if op.Output == refused || op.Output == unanswered {
			if !shown[s.value] {
				continue
			}
			op.Return = math.MaxInt64
			if s.kind == "send" {
				op.Output = "true"
			}
		}
		operations = append(operations, op)
	}
	return porcupine.CheckOperationsTimeout(storeModel, operations, 2*gt.Patience)
}

func TestTheStoreCheckerJudgesWritesWithAnUnknownOutcome(t *testing.T) {
	for history, want := range map[string]porcupine.CheckResult{
		"put a error, put b true, read - b":             porcupine.Ok,
		"put a error, read - a, put b true":             porcupine.Ok,
		"put a error, put b true, read - a":             porcupine.Illegal,
		"put a ?, put b true, read - a":                 porcupine.Ok,
		"put a true, put b ?, read - b, read - a":       porcupine.Illegal,
		"send a ?, send b false, read - a,":             porcupine.Ok,
		"send a ?, send b true, read - a,":              porcupine.Illegal,
		"send a ?, send b false, read - ":               porcupine.Illegal,
		strings.Repeat("send a ?, ", 100) + "read - b,": porcupine.Illegal,
	} {
		var h storeHistory
		for i, step := range strings.Split(history, ", ") {
			words := strings.Split(step, " ")
			op := porcupine.Operation{Input: storeOp{kind: words[0], value: words[1]}, Call: int64(2 * i), Output: words[2], Return: int64(2*i + 1)}
			if op.Output == unanswered {
				op.Return = math.MaxInt64
			}
			h.operations = append(h.operations, op)
		}
		if got := h.check(); got != want {
			t.Errorf("%.60s is %v, want %v", history, got, want)
		}
	}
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
	_ = json.Unmarshal(text, &reply)
	switch {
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
