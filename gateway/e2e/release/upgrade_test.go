//go:build soak

package release

import (
	"flag"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const releaseCommit = "ffd5588"

var releaseBinary = flag.String("release", "", "the released signalbox; by default it is built from git history")

func buildRelease(t *testing.T) string {
	if *releaseBinary != "" {
		return *releaseBinary
	}
	dir := t.TempDir()
	archive, binary := filepath.Join(dir, "source.tar"), filepath.Join(dir, "signalbox")
	run(t, "git", "-C", "../../..", "archive", "-o", archive, releaseCommit) // a shallow clone needs git fetch --unshallow
	run(t, "tar", "-xf", archive, "-C", dir)
	run(t, "go", "-C", dir, "build", "-ldflags=-s -w", "-o", binary, "./cmd/signalbox")
	return binary
}

func TestUpgradeFromTheRelease(t *testing.T) {
	release := buildRelease(t)
	kill := func(_ *testing.T, g *gt.Process) { g.Kill() }
	for name, end := range map[string]func(*testing.T, *gt.Process){"stopped": stop, "killed": kill} {
		t.Run("embedded, "+name, func(t *testing.T) {
			findAllAndWriteOn(t, storeAll(t, release, end))
		})
		t.Run("external NATS, "+name, func(t *testing.T) {
			findAllAndWriteOn(t, storeAll(t, release, end, "--nats-url", natstest.Cluster(t).URL()))
		})
	}

	t.Run("backup", func(t *testing.T) {
		s, file := storeAll(t, release, stop), filepath.Join(t.TempDir(), "backup.jsonl")
		run(t, release, "backup", "--data-dir", s.dir, file)
		for _, flags := range [][]string{nil, {"--nats-url", natstest.Single(t).URL()}} {
			dir := t.TempDir()
			run(t, gt.Binary(t), append([]string{"restore", "--data-dir", dir, file}, flags...)...)
			findAllAndWriteOn(t, stored{answers: s.answers, dir: dir, flags: flags, restored: true})
		}
	})
}

// storeAll has the release write what findAllAndWriteOn looks for. end ends each of its runs.
func storeAll(t *testing.T, release string, end func(*testing.T, *gt.Process), flags ...string) stored {
	s := stored{dir: t.TempDir(), flags: flags}
	g := s.serve(t, release)
	storeDocument(t, g)
	storeQueues(t, g)
	s.EventID = storeHistory(t, g)
	for id, topics := range subscribers {
		for _, topic := range topics {
			gt.Poller{Target: g.Target, ID: id}.Post(`{"type":"subscribe","topics":[%q]}`, topic)
		}
	}
	end(t, g)

	g = s.serve(t, release, withTokens...)
	storeAsUser(t, g)
	storeRevocations(t, g)
	s.Revocations = listRevocations(t, g)
	s.Histories = map[string]historyPage{}
	for _, topic := range []string{keyedTopic, oddTopic, clearedTopic, usersTopic} {
		s.Histories[topic] = readHistory(t, g, topic)
	}
	end(t, g)
	return s
}

// That many pieces of ballast make the release take a snapshot and drop its log.
const ballastPieces = 90

var ballast = strings.Repeat("x", 60_000)

func awaitSnapshot(t *testing.T, g *gt.Process, log, snapshots string) {
	size := func(stream string) int { return int(g.Metric(`signalbox_store_bytes{stream="` + stream + `"}`)) }
	gt.Eventually(t, "a snapshot has replaced the log of the "+log, func() bool {
		return size(snapshots) > 0 && size(log) < ballastPieces*len(ballast)/2
	})
}

func storeDocument(t *testing.T, g *gt.Process) {
	write(t, g, "PUT", "/early", `{"kept":[1,2.50,null,"é😀"],"big":12345678901234567890,"replaced":"old","deleted":1}`)
	for range ballastPieces {
		write(t, g, "PUT", "/ballast", `"`+ballast+`"`)
	}
	awaitSnapshot(t, g, "document", "snapshots")
	write(t, g, "DELETE", "/ballast", "")
	write(t, g, "DELETE", "/early/deleted", "")
	write(t, g, "PUT", "/early/replaced", `"new"`)
	write(t, g, "PUT", "/late/a%20b", `{"c":true}`)
}

func storeQueues(t *testing.T, g *gt.Process) {
	seed := g.Dial("/seed")
	defer seed.Conn.CloseNow()
	// Pipelined sends are stored in atomic batches, and single ones without.
	fill := func(queue string, length int) {
		for nonce := range length {
			seed.Send(`{"type":"send","message":%s}`, seedMessage(queue, nonce))
		}
		for range length {
			seed.Expect(accepted)
		}
	}
	fill(deletedQueue, 2)
	for queue, length := range queueLengths {
		fill(queue, length)
	}
	callAPI(t, g, "DELETE", "/api/queues/"+deletedQueue, "")
}

const oddTopic, clearedTopic, usersTopic = "chat.a topic with *odd> characters é", "chat.cleared", "chat.users"

// storeHistory returns the id of the first event on keyedTopic.
func storeHistory(t *testing.T, g *gt.Process) (eventID string) {
	stream := g.Stream("/events?topic=" + keyedTopic)
	defer stream.Close()
	publish(t, g, keyedTopic, idempotencyKeys[0], "Idempotency-Key", idempotencyKeys[0])
	callAPI(t, g, "POST", "/api/publish", fmt.Sprintf(`{"topic":%q,"data":{"kept":[1,2.50,null,"é😀"]}}`, oddTopic))
	for range ballastPieces {
		publish(t, g, clearedTopic, ballast)
	}
	callAPI(t, g, "DELETE", "/api/history/"+clearedTopic, "")
	awaitSnapshot(t, g, "history", "history_snapshots")
	publish(t, g, keyedTopic, idempotencyKeys[1], "Idempotency-Key", idempotencyKeys[1])
	return stream.Next().ID
}

// storeAsUser stores what has a user's name in it.
func storeAsUser(t *testing.T, g *gt.Process) {
	for _, message := range []string{`{"type":"subscribe","topics":["private"]}`, `{"type":"publish","topic":"` + usersTopic + `","data":1,"more":2}`} {
		if r := signalAs(t, g, owner, ownedSubscriber, message); r.Status != http.StatusOK {
			t.Fatalf("%s: %+v", message, r)
		}
	}
	centrifuge := g.Dial("/connection/websocket")
	defer centrifuge.Conn.CloseNow()
	centrifuge.Send(`{"id":1,"connect":{"token":%q}}`, tokenOf(t, owner))
	centrifuge.Read()
	centrifuge.Send(`{"id":2,"publish":{"channel":%q,"data":{"text":"hello"}}}`, usersTopic)
	centrifuge.Expect(`{"id":2,"publish":{}}`)
}

func storeRevocations(t *testing.T, g *gt.Process) {
	revoke(t, g, fmt.Sprintf(`{"user":%q,"revoke":true,"ttl":1}`, revokedAndLapsed))
	revoke(t, g, fmt.Sprintf(`{"user":%q,"revoke":true}`, revokedAndLifted))
	revoke(t, g, fmt.Sprintf(`{"user":%q,"revoke":true}`, revokedForGood))
	revoke(t, g, fmt.Sprintf(`{"user":%q,"revoke":true,"ttl":%d}`, revokedForAWhile, int(lifetime.Seconds())))
	callAPI(t, g, "DELETE", "/api/revocations/"+revokedAndLifted, "")
	g.AwaitMetric("signalbox_revocations", 2)
}
