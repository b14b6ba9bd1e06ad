package document

import (
	"bytes"
	"net"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// deposedLeader is a connection to NATS on which the acknowledgement of the first snapshot's manifest turns into a
// conflict. A client sees the same when a deposed leader refuses a write sooner than the true one acknowledges it.
type deposedLeader struct {
	net.Conn
	refused *atomic.Bool
}

func (d deposedLeader) Dial(network, address string) (_ net.Conn, err error) {
	d.Conn, err = net.Dial(network, address)
	return d, err
}

var manifestStored = regexp.MustCompile(`\{"stream":"signalbox_snapshots", ?"seq":2\}`) // after one part

func (d deposedLeader) Read(p []byte) (int, error) {
	n, err := d.Conn.Read(p)
	if ack := manifestStored.Find(p[:n]); ack != nil {
		copy(ack, append([]byte(`{"error":{"err_code":10071}}`), bytes.Repeat([]byte(" "), len(ack))...))
		d.refused.Store(true)
	}
	return n, err
}

func TestASnapshotThatWasStoredIsKeptDespiteADeposedLeadersWord(t *testing.T) {
	t.Parallel()
	var refused atomic.Bool
	server := natstest.Single(t)
	d := openTestDocument(t, store.Options{Conn: server.Connect(nats.SetCustomDialer(deposedLeader{refused: &refused}))}, 0)
	putKey(t, d, "a", "1")
	putKey(t, d, "b", "2")
	forceSnapshot(t, d)
	if got := openTestDocument(t, store.Options{Conn: server.Connect()}, 0).Root().String(); got != `{"a":1,"b":2}` {
		t.Errorf("a new node has %s", got)
	}
	if !refused.Load() {
		t.Error("the manifest was not refused")
	}
}
