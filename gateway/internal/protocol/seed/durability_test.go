package seed_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// storedLength reads a queue whose contents are its nonces. It returns -1 if they are not.
func storedLength(s *gatewaytest.Socket, queue string) (length int) {
	exchange(s, subscribe(queue, 0), accepted)
	for ; ; length++ {
		switch text := s.Read(); text {
		case waitEvent(queue):
			return length
		case newEvent(queue, length, fmt.Sprint(length)):
		default:
			return -1
		}
	}
}

func TestAKillLosesNoAcknowledgedSend(t *testing.T) {
	dir := t.TempDir()
	var acknowledged [24]int
	for round := range 5 {
		g := gatewaytest.Spawn(t, dir)
		var senders sync.WaitGroup
		var sent atomic.Int64
		for i := range acknowledged {
			queue := fmt.Sprint("q", i)
			// The send that the kill met may be there too.
			length := storedLength(g.Dial("/seed"), queue)
			if length != acknowledged[i] && length != acknowledged[i]+1 {
				t.Fatalf("round %d: %s has %d messages after %d were acknowledged", round, queue, length, acknowledged[i])
			}
			acknowledged[i] = length
		}
		// A few senders are written one by one, and many in batches.
		for i := range []int{len(acknowledged), 3}[round%2] {
			s := g.Dial("/seed")
			senders.Go(func() {
				for nonce := &acknowledged[i]; ; *nonce++ {
					r, err := tryAsk(s, send(fmt.Sprint("q", i), *nonce, fmt.Sprint(*nonce)))
					if err != nil {
						return
					}
					sent.Add(1)
					if !r.Response.Status {
						t.Errorf("round %d: %s", round, r.Response.Error)
						return
					}
				}
			})
		}
		gatewaytest.Eventually(t, "sends are under way", func() bool { return sent.Load() > 200 || t.Failed() })
		g.Kill()
		senders.Wait()
	}
}

func TestAShutdownAnswersEverySendThatItStores(t *testing.T) {
	g := gatewaytest.Start(t)
	s := g.Dial("/seed")
	answered := make(chan int)
	go func() {
		count := 0
		for r, err := tryRead(s); err == nil && r.Response.Status; r, err = tryRead(s) {
			count++
		}
		answered <- count
	}()
	for nonce := range 5000 {
		s.Send(send("q", nonce, fmt.Sprint(nonce)))
	}
	g.Stop()
	count := <-answered
	if length := storedLength(g.Restart().Dial("/seed"), "q"); length != count {
		t.Errorf("%d sends were answered, and %d stored", count, length)
	}
}

func TestWithoutNATSSendsAreRefusedAndSubscribersStay(t *testing.T) {
	server := natstest.Single(t)
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.NATS.URL = server.URL() })
	writer, reader := g.Dial("/seed"), g.Dial("/seed")
	exchange(reader, subscribe("q", 0), accepted, waitEvent("q"))
	server.Kill(0)
	expectRefusal(t, writer, send("q", 0, "lost"), "the store is unavailable")
	expectRefusal(t, writer, subscribe("q", 0), "the store is unavailable")
	server.Restart(0)
	gatewaytest.Eventually(t, "a send succeeds", func() bool {
		writer.Send(send("q", 0, "kept"))
		return writer.Read() == accepted
	})
	reader.Expect(newEvent("q", 0, "kept"))
}

func TestADamagedQueueIsNeverServedAsWhole(t *testing.T) {
	g := gatewaytest.Start(t)
	s := g.Dial("/seed")
	for nonce, content := range []string{"first", "second", "third"} {
		exchange(s, send("q", nonce, content), accepted)
	}
	_ = s.Conn.CloseNow()
	g.Stop()
	name := filepath.Join(g.Config.DataDir, "jetstream/$G/streams/signalbox_queues/msgs/1.blk")
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(name, []byte(strings.Replace(string(data), "second", "SECOND", 1)), 0o600); err != nil {
		t.Fatal(err)
	}
	g = g.Restart()
	s = g.Dial("/seed")
	expectRefusal(t, s, send("q", 1, "again"), "nonce 1 is taken")
	exchange(s, subscribe("q", 0), accepted, newEvent("q", 0, "first"))
	if reason := s.ExpectClose(1011); !strings.Contains(reason, "damaged") {
		t.Errorf("closed with %q", reason)
	}
	g.Stop()

	if err := os.Truncate(name, int64(len(data)-10)); err != nil {
		t.Fatal(err)
	}
	if err := gatewaytest.New(t, func(c *gateway.Config) { *c = g.Config }).Run(t.Context()); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("starting on a cut file: %v", err)
	}
}

func TestTheCommandsMoveQueuesToAnotherStore(t *testing.T) {
	run := func(input string, args ...string) (string, error) {
		cmd := exec.Command(gatewaytest.Binary(t), args...)
		cmd.Stdin = strings.NewReader(input)
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	dir, file := t.TempDir(), filepath.Join(t.TempDir(), "backup.jsonl")
	g := gatewaytest.Spawn(t, dir)
	exchange(g.Dial("/seed"), strings.ReplaceAll(send("q", 0, "0"), ",", ",\n"), accepted)
	if output, err := run("", "backup", "--data-dir", dir+"-mistyped", file); err == nil || !strings.Contains(output, "holds no store") {
		t.Errorf("backup of no store: %v: %s", err, output)
	}
	if left, _ := os.ReadDir(filepath.Dir(file)); len(left) > 0 {
		t.Errorf("the failed backup left %v", left)
	}
	if output, err := run("", "backup", "--data-dir", dir, file); err != nil || !strings.Contains(output, "queue messages 1") {
		t.Errorf("backup beside the gateway: %v: %s", err, output)
	}
	g.Kill()
	if output, err := run("", "backup", "--data-dir", dir, file); err != nil || !strings.Contains(output, "queue messages 1") {
		t.Fatalf("backup: %v: %s", err, output)
	}
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}

	url := natstest.Single(t).URL()
	if output, err := run(string(text[:len(text)-20]), "restore", "--nats-url", url, "-"); err == nil || !strings.Contains(output, "cut short") {
		t.Errorf("restore of a cut file: %v: %s", err, output)
	}
	if output, err := run(string(text), "restore", "--nats-url", url, "-"); err != nil {
		t.Fatalf("restore: %v: %s", err, output)
	}
	if output, err := run("", "restore", "--nats-url", url, file); err == nil || !strings.Contains(output, "already holds data") {
		t.Errorf("second restore: %v: %s", err, output)
	}
	moved := gatewaytest.Start(t, func(c *gateway.Config) { c.NATS.URL = url })
	exchange(moved.Dial("/seed"), subscribe("q", 0), accepted, newEvent("q", 0, "0"), waitEvent("q"))
	exchange(moved.Dial("/seed"), send("q", 1, "1"), accepted)
}
