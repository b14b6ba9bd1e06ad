package icepeak_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// pair is the object under one key of the document. A member that is absent is 0.
type pair struct{ X, Y int64 }

// operation is a request for a pair, or with a member for that half of it. Every number put is unique.
type operation struct {
	method, key, member string
	number              int64
}

var pairs = porcupine.Model{
	Init: func() any { return pair{} },
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			key := op.Input.(operation).key
			byKey[key] = append(byKey[key], op)
		}
		for _, part := range byKey {
			parts = append(parts, part)
		}
		return parts
	},
	Step: func(state, input, output any) (bool, any) {
		p, op := state.(pair), input.(operation)
		if op.method == http.MethodGet {
			return output == p, p
		}
		if op.member != "/y" {
			p.X = op.number
		}
		if op.member != "/x" {
			p.Y = op.number
		}
		return true, p
	},
}

// recorder sends operations to any node and keeps their history.
type recorder struct {
	t       *testing.T
	nodes   []*gt.Node
	clock   atomic.Int64
	written atomic.Int64 // writes that were acknowledged

	mu      sync.Mutex
	history []porcupine.Operation
}

func (r *recorder) run(node *gt.Node, op operation, padding int) (answered bool) {
	call, body := r.clock.Add(1), ""
	if op.method == http.MethodPut {
		op.number, body = call, strconv.FormatInt(call, 10)
		if op.member == "" {
			body = fmt.Sprintf(`{"x":%d,"y":%[1]d,"padding":%s}`, call, filler(padding))
		}
	}
	response, err := gt.TryDo(op.method, "http://"+node.Addr+"/icepeak/"+op.key+op.member, body)
	record := porcupine.Operation{Input: op, Call: call, Return: r.clock.Add(1)}
	var read pair
	switch {
	case response.Status == http.StatusAccepted:
		r.written.Add(1)
	case response.Status == http.StatusNotFound,
		response.Status == http.StatusOK && json.Unmarshal([]byte(response.Body), &read) == nil:
		record.Output = read
	case response.Status != http.StatusServiceUnavailable:
		r.t.Errorf("%+v: %d %.200s, %v", op, response.Status, response.Body, err)
		return false
	case op.method == http.MethodGet:
		return false
	default:
		record.Return = math.MaxInt64 // it may take effect at any time, or never
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history = append(r.history, record)
	return record.Return != math.MaxInt64
}

// client works on one key until done. Its large values span several messages, and bring on snapshots.
func (r *recorder) client(seed uint64, key string, padding int, done <-chan struct{}) {
	random := rand.New(rand.NewPCG(seed, 0))
	for pause := time.Duration(0); ; {
		select {
		case <-done:
			return
		case <-time.After(pause):
		}
		op := operation{method: http.MethodGet, key: key}
		if n := random.IntN(8); n < 4 {
			op.method, op.member = http.MethodPut, []string{"", "/x", "/y"}[random.IntN(3)]
			if n == 0 {
				op.method = http.MethodDelete
			}
		}
		// Each write with no answer doubles the checker's work.
		pause = 2 * time.Millisecond
		if !r.run(r.nodes[random.IntN(len(r.nodes))], op, padding) {
			pause = 500 * time.Millisecond
		}
	}
}

func TestHistoriesAreLinearizableWhileJetStreamLeadersAreKilled(t *testing.T) {
	t.Parallel()
	nats := natstest.Cluster(t)
	r, keys := &recorder{t: t}, []string{"a", "b", "c", "large"}
	var subscribers []*gt.Socket
	for range 3 {
		node := gt.Start(t, only, gt.OnNATS(nats.URL()))
		r.nodes, subscribers = append(r.nodes, node), append(subscribers, node.Dial("/icepeak/last"))
		subscribers[len(subscribers)-1].Expect("null")
	}

	done := make(chan struct{})
	var clients sync.WaitGroup
	stop := sync.OnceFunc(func() { close(done); clients.Wait() })
	defer stop()
	for i := range 3 * len(keys) {
		key, padding := keys[i%len(keys)], 2
		if key == "large" {
			padding = 1100 << 10
		}
		clients.Go(func() { r.client(uint64(i), key, padding, done) })
	}
	progress := func() {
		target := r.written.Load() + 100
		for start := time.Now(); r.written.Load() < target; time.Sleep(10 * time.Millisecond) {
			if time.Since(start) > 3*gt.Patience {
				t.Fatal("writes have stopped")
			}
		}
	}
	for range 2 {
		progress()
		leader := nats.Leader("signalbox_document")
		nats.Kill(leader)
		progress()
		nats.Restart(leader)
	}
	progress()
	stop()

	// A node that starts now has only what NATS has kept.
	for _, node := range append(r.nodes, gt.Start(t, only, gt.OnNATS(nats.URL()))) {
		for _, key := range keys {
			gt.Eventually(t, "a read is answered", func() bool { return r.run(node, operation{method: http.MethodGet, key: key}, 0) })
		}
	}
	t.Logf("%d operations, %d acknowledged writes", len(r.history), r.written.Load())
	if result := porcupine.CheckOperationsTimeout(pairs, r.history, 2*gt.Patience); result != porcupine.Ok {
		t.Errorf("the history is %v", result)
	}

	put(t, r.nodes[0].Target, "/last", "1")
	for _, s := range subscribers {
		for s.Read() != "1" { //nolint:revive // a node that loaded a snapshot repeats the null
		}
	}
}

func TestWithoutNATSRequestsGet503AndSubscribersStay(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	a, b := gt.Start(t, only, gt.OnNATS(nats.URL())).Target, gt.Start(t, only, gt.OnNATS(nats.URL())).Target
	put(t, a, "/n", "1")
	before := subscribe(b.Dial(reusableURL), "n", "1")

	nats.Kill(0)
	for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
		expectText(t, expect(t, b, http.StatusServiceUnavailable, method, "/n", "2"), "unavailable")
	}
	during := subscribe(b.Dial(reusableURL), "n", "1")

	nats.Restart(0)
	gt.Eventually(t, "reads work again", func() bool {
		return a.Do(http.MethodGet, "/icepeak/n", "").Status == 200 && b.Do(http.MethodGet, "/icepeak/n", "").Status == 200
	})
	put(t, a, "/n", "3")
	before.Expect(update, "n", "3")
	during.Expect(update, "n", "3")
	expectValue(t, b, "/n", "3")
}

func TestNodesThatStartTogetherLoadADataFileOnce(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	nodes := make([]*gt.Node, 3)
	var starting sync.WaitGroup
	for i := range nodes {
		nodes[i] = gt.New(t, only, gt.OnNATS(nats.URL()), dataFile(t, `{"text":`+filler(2<<20)+`}`, absent))
		starting.Go(func() {
			nodes[i].Serve()
			nodes[i].Do(http.MethodPut, fmt.Sprint("/icepeak/nodes/", i), "true")
		})
	}
	starting.Wait()
	if t.Failed() {
		return
	}
	for _, node := range nodes {
		expectValue(t, node.Target, "", `{"nodes":{"0":true,"1":true,"2":true},"text":`+filler(2<<20)+`}`)
	}
}
