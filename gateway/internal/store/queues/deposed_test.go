package queues

import (
	"bytes"
	"net"
	"regexp"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// deposedLeader is a connection to NATS on which, once armed, the next acknowledgement turns into a conflict. A client
// sees the same when a deposed leader refuses a write sooner than the true one acknowledges it.
type deposedLeader struct {
	net.Conn
	armed *atomic.Bool
}

func (d deposedLeader) Dial(network, address string) (_ net.Conn, err error) {
	d.Conn, err = net.Dial(network, address)
	return d, err
}

var acknowledgement = regexp.MustCompile(`\{"stream":"signalbox_queues", ?"seq":\d+\}`)

func (d deposedLeader) Read(p []byte) (int, error) {
	n, err := d.Conn.Read(p)
	if ack := acknowledgement.Find(p[:n]); ack != nil && d.armed.CompareAndSwap(true, false) {
		copy(ack, append([]byte(`{"error":{"err_code":10071}}`), bytes.Repeat([]byte(" "), len(ack))...))
	}
	return n, err
}

func TestASendThatWasStoredIsNotRefusedOnADeposedLeadersWord(t *testing.T) {
	t.Parallel()
	var armed atomic.Bool
	q := mustOpenQueues(t, store.Options{Conn: natstest.Single(t).Connect(nats.SetCustomDialer(deposedLeader{armed: &armed}))})
	armed.Store(true)
	if err := appendNow(q, "q", 0, "once"); err != nil || armed.Load() {
		t.Fatalf("append: %v; still armed: %v", err, armed.Load())
	}
	if bodies, err := readBodies(t, q, "q", 0); !slices.Equal(bodies, []string{"once"}) {
		t.Errorf("the queue holds %v, %v", bodies, err)
	}
}
