package queues

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// queueCall is an append or, with no body, a read of the length.
type queueCall struct {
	queue, body string
	nonce       uint64
}

type queueAnswer struct {
	stored bool
	length uint64
}

// queueModel is a set of queues, each reduced to its length. Bodies are checked against what the queue ends up with.
var queueModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byQueue := map[string][]porcupine.Operation{}
		for _, op := range history {
			queue := op.Input.(queueCall).queue
			byQueue[queue] = append(byQueue[queue], op)
		}
		for _, part := range byQueue {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return uint64(0) },
	Step: func(state, input, output any) (bool, any) {
		length, call, answer := state.(uint64), input.(queueCall), output.(queueAnswer)
		switch {
		case call.body == "":
			return answer.length == length, length
		case answer.stored:
			return call.nonce == length, length + 1
		}
		return call.nonce != length, length
	},
}

// queueHistory records calls. One that got no answer has no end, and its outcome is looked up afterwards.
type queueHistory struct {
	start time.Time
	wins  atomic.Int64
	mu    sync.Mutex
	ops   []porcupine.Operation
}

func (h *queueHistory) now() int64 { return int64(time.Since(h.start)) }

func (h *queueHistory) record(call queueCall, answer queueAnswer, from, to int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: call, Output: answer, Call: from, Return: to})
}

// race reads a queue's length and appends there, over and over.
func (h *queueHistory) race(ctx context.Context, t *testing.T, q *Queues, queue, client string) {
	for i := 0; ctx.Err() == nil; i++ {
		from := h.now()
		length, err := lengthOf(ctx, q, queue)
		if err != nil {
			time.Sleep(10 * time.Millisecond)
			continue
		}
		h.record(queueCall{queue: queue}, queueAnswer{length: length}, from, h.now())
		call := queueCall{queue: queue, nonce: length, body: fmt.Sprint(client, "/", i)}
		from = h.now()
		err = appendNow(q, queue, length, call.body)
		to := h.now()
		switch {
		case err == nil:
			h.wins.Add(1)
		case errors.Is(err, store.ErrUnavailable):
			to = math.MaxInt64
		case !errors.Is(err, store.ErrConflict):
			t.Errorf("append: %v", err)
			return
		}
		h.record(call, queueAnswer{stored: err == nil}, from, to)
	}
}

// settle compares each append's answer with the queues' final contents, and returns the history with none open.
func (h *queueHistory) settle(t *testing.T, contents map[string][]string) (ops []porcupine.Operation) {
	for _, op := range h.ops {
		call, answer := op.Input.(queueCall), op.Output.(queueAnswer)
		bodies := contents[call.queue]
		present := call.nonce < uint64(len(bodies)) && bodies[call.nonce] == call.body
		if op.Return == math.MaxInt64 {
			if !present {
				continue
			}
			op.Output = queueAnswer{stored: true}
		} else if present != answer.stored {
			t.Errorf("%+v was answered %v, and is present: %v", call, answer.stored, present)
		}
		ops = append(ops, op)
	}
	return ops
}

func TestQueuesStayLinearizableWhenTheLeaderIsKilled(t *testing.T) {
	t.Parallel()
	cluster := natstest.Cluster(t)
	names := []string{"a", "b", "c"}
	history := queueHistory{start: time.Now()}
	load, stopLoad := context.WithCancel(t.Context())
	var racers sync.WaitGroup
	defer racers.Wait()
	defer stopLoad()

	var nodes []*Queues
	watchers := map[*watched]string{}
	for range 3 {
		q := mustOpenQueues(t, store.Options{Conn: cluster.Connect()})
		nodes = append(nodes, q)
		for _, name := range names {
			watchers[mustWatch(t, q, name)] = name
		}
	}
	for i, q := range nodes {
		for j, name := range slices.Repeat(names, 2) {
			racers.Go(func() { history.race(load, t, q, name, fmt.Sprint(i, ".", j)) })
		}
	}
	awaitWins := func() {
		goal := history.wins.Load() + 100
		storetest.Await(t, "appends", func() bool { return history.wins.Load() >= goal })
	}
	awaitWins()
	leader := cluster.Leader("signalbox_queues")
	cluster.Kill(leader)
	awaitWins()
	cluster.Restart(leader)
	awaitWins()
	stopLoad()
	racers.Wait()

	contents := map[string][]string{}
	for i, name := range names {
		var err error
		contents[name], err = readBodies(t, nodes[i], name, 0)
		if err != nil {
			t.Fatal(err)
		}
	}
	for w, name := range watchers {
		w.want(t, contents[name]...)
	}
	ops := history.settle(t, contents)
	if result := porcupine.CheckOperationsTimeout(queueModel, ops, time.Minute); result != porcupine.Ok {
		t.Errorf("a history of %d calls is %s", len(ops), result)
	}
}
