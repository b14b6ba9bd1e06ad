package storage

import (
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAClustersReadsStoreNothingAndItsWritersTakeTurns(t *testing.T) {
	t.Parallel()
	cluster := gt.StartCluster(t)
	nodes := cluster.Nodes
	const rounds = 60
	for i := range rounds {
		put(t, nodes[i%3].Target, "a", strconv.Itoa(i))
		expect(t, get(nodes[(i+1)%3].Target, "a"), http.StatusOK, fmt.Sprintf("%q", strconv.Itoa(i)))
		expect(t, get(nodes[(i+2)%3].Target, "a"), http.StatusOK, fmt.Sprintf("%q", strconv.Itoa(i)))
	}
	if state := stream(t, operator(t, cluster.NATS.URL()), "document").CachedInfo().State; state.LastSeq != rounds {
		t.Errorf("%d writes and twice as many reads made %d entries", rounds, state.LastSeq)
	}

	// Every node writes without pause until the slowest has done its share.
	const share = 100
	var written [3]atomic.Int64
	var writers sync.WaitGroup
	for i := range 12 {
		writers.Go(func() {
			for min(written[0].Load(), written[1].Load(), written[2].Load()) < share {
				r, err := gt.TryDo(http.MethodPut, fmt.Sprintf("http://%s/icepeak/w/%d", nodes[i%3].Addr, i), "1")
				if err != nil || r.Status != http.StatusAccepted {
					t.Errorf("a write under contention: %+v, %v", r, err)
					return
				}
				written[i%3].Add(1)
			}
		})
	}
	writers.Wait()
	if most := max(written[0].Load(), written[1].Load(), written[2].Load()); most > 5*share {
		t.Errorf("one node wrote %d times while another wrote %d times", most, share)
	}
}
