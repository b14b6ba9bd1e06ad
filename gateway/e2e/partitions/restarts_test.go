package partitions

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"sync"
	"testing"

	"github.com/anishathalye/porcupine"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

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

	var key, queue storeHistory
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for range 2 {
		clients.Go(func() { key.useKey(ctx, func() string { return keyURL }, 0) })
		clients.Go(func() { queue.useQueue(ctx, func() string { return "ws://" + front.Addr + "/seed" }, "q", 0) })
	}
	progress := func() {
		for _, h := range []*storeHistory{&key, &queue} {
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

	gt.Eventually(t, "the key is read", func() bool { return key.get(keyURL) != unanswered })
	queue.record(storeOp{kind: "read"}, func() string { return queueContents(front, "q") })
	for name, h := range map[string]*storeHistory{"document": &key, "queue": &queue} {
		t.Logf("%s: %d operations, %d acknowledged writes", name, len(h.operations), h.acknowledged.Load())
		if result := h.check(); result != porcupine.Ok {
			t.Errorf("the %s's history is %v", name, result)
		}
	}
}
