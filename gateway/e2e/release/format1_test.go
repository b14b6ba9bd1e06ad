//go:build soak

package release

import (
	"crypto/rand"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// These tests run the release beside a migration.

const fromANewerRelease = "newer release"

func TestTheReleaseUsesAStoreUntilItIsFenced(t *testing.T) {
	release := buildRelease(t)
	for _, step := range steps {
		t.Run(step.name, func(t *testing.T) {
			t.Parallel()
			s, server := releasedNATS(t)
			killAt(t, s, server, step.request)
			if step.fenced {
				refuse(t, s.command(release), fromANewerRelease)
				refuse(t, s.backup(release, filepath.Join(t.TempDir(), "backup.jsonl")), fromANewerRelease)
				return
			}
			old := s.serve(t, release)
			for topic := range s.Histories {
				publish(t, old, topic, "meanwhile")
			}
			stop(t, old)
			findHistories(t, s.serve(t, gt.Binary(t)), s, 1)
		})
	}
}

func TestTheReleaseRefusesAMigratedStoreAndChangesNothing(t *testing.T) {
	release := buildRelease(t)
	s := releasedDirectory(t)
	stop(t, s.serve(t, gt.Binary(t)))
	before := files(t, s.dir)
	refuse(t, s.command(release), fromANewerRelease)
	if !maps.Equal(files(t, s.dir), before) {
		t.Error("the release has changed the directory")
	}

	s, server := releasedNATS(t)
	stop(t, s.serve(t, gt.Binary(t)))
	conn := server.Connect()
	requests, err := conn.SubscribeSync(">")
	check(t, err)
	check(t, conn.Flush())
	refuse(t, exec.Command(release, gt.ServeArgs(s.dir, s.flags...)...), fromANewerRelease)
	check(t, conn.Flush())
	for count, _, _ := requests.Pending(); count > 0; count-- {
		msg, err := requests.NextMsg(gt.Patience)
		check(t, err)
		if msg.Reply != "" && !strings.Contains(msg.Subject, ".INFO") {
			t.Errorf("the release has sent %s", msg.Subject)
		}
	}
}

func TestTheReleaseRestoresTodaysBackupOfItsStore(t *testing.T) {
	release := buildRelease(t)
	s, file := releasedDirectory(t), filepath.Join(t.TempDir(), "backup.jsonl")
	old := s.serve(t, release)
	succeed(t, s.backup(gt.Binary(t), file))
	findHistories(t, old, s, 0)

	back := stored{answers: s.answers, dir: t.TempDir(), restored: true}
	run(t, release, "restore", "--data-dir", back.dir, file)
	old = back.serve(t, release)
	findAll(t, old, document, 0, subscribers)
	findHistories(t, old, back, 0)
}

func TestAStoreThatTheReleaseHasOnlyStartedOnOrRestoredIsMigrated(t *testing.T) {
	release := buildRelease(t)
	s := stored{answers: releasedAnswers(t), dir: t.TempDir(), restored: true}
	stop(t, s.serve(t, release))
	run(t, gt.Binary(t), "restore", "--data-dir", s.dir, backupFile)
	refuse(t, s.command(release), fromANewerRelease)
	findAllAndWriteOn(t, s)

	s.dir = t.TempDir()
	run(t, release, "restore", "--data-dir", s.dir, backupFile)
	findAllAndWriteOn(t, s)
}

func TestNoMigrationBeginsBesideTheRelease(t *testing.T) {
	s, _ := releasedNATS(t)
	old := s.serve(t, buildRelease(t))
	refuse(t, s.command(gt.Binary(t)), "stop them all")
	for topic := range s.Histories {
		publish(t, old, topic, "meanwhile")
	}
	stop(t, old)
	findHistories(t, s.serve(t, gt.Binary(t)), s, 1)
}

// A node of the release is paused, so that nobody hears it. It wakes at each step, with publications to store.
func TestAnUnheardNodeOfTheReleaseAcknowledgesNothingThatIsLost(t *testing.T) {
	release := buildRelease(t)
	for _, step := range steps {
		t.Run(step.name, func(t *testing.T) {
			t.Parallel()
			s, server := releasedNATS(t)
			old := s.serve(t, release)
			old.Pause()
			node, link := holdAt(t, s, server, step.request)
			old.Resume()
			acknowledged := old.Admin("POST", "/api/publish", `{"topic":"chat.late","data":1}`).Status == http.StatusOK
			if acknowledged == step.fenced {
				t.Errorf("the publication is acknowledged: %v", acknowledged)
			}
			link.Heal()
			gt.Eventually(t, "the new node has refused to run beside it", node.Exited)
			if step.fenced {
				gt.Eventually(t, "the old node is not ready", func() bool { return old.Admin("GET", "/readyz", "").Status != http.StatusOK })
				if r := old.Admin("POST", "/api/publish", `{"topic":"chat.late","data":2}`); r.Status == http.StatusOK {
					t.Errorf("after the migration, the old node answered %+v", r)
				}
			}
			old.Kill()
			g := s.serve(t, gt.Binary(t))
			findHistories(t, g, s, 0)
			if late := readHistory(t, g, "chat.late"); (len(late.Publications) == 1) != acknowledged {
				t.Errorf("the history has %+v", late)
			}
		})
	}
}

func TestAClusterWithTheManualsPermissionsIsMigratedByThreeNodesAtOnce(t *testing.T) {
	cluster := natstest.Current.Cluster(t, "")
	s := storeAll(t, buildRelease(t), stop, "--nats-url", cluster.URL())
	for i := range 3 {
		cluster.Reload(i, read(t, "../../../docs/deploy/nats-permissions.conf"))
	}
	s = s.on(strings.ReplaceAll(cluster.URL(), "nats://", "nats://signalbox:secret@"))
	var nodes []*gt.Child
	for range 3 {
		nodes = append(nodes, gt.Launch(t, s.command(gt.Binary(t))))
	}
	for _, node := range nodes {
		awaitOutput(t, node, ready)
	}
	for _, node := range nodes {
		if strings.Contains(strings.ToLower(node.Logs()), "permission") {
			t.Error("NATS has refused something")
		}
		node.Kill()
	}
	findAllAndWriteOn(t, s)
}

// fill publishes random text until the store is full, and returns the last offset.
func fill(t *testing.T, g *gt.Process, topic string) (offset int) {
	for ; ; offset++ {
		var text strings.Builder
		for text.Len() < 20_000 {
			text.WriteString(rand.Text())
		}
		if r := g.Admin("POST", "/api/publish", fmt.Sprintf(`{"topic":%q,"data":%q}`, topic, &text)); r.Status != http.StatusOK {
			if !strings.Contains(r.Body, "full") {
				t.Fatalf("%+v", r)
			}
			return offset
		}
	}
}

func smallNATS(t *testing.T) *natstest.NATS {
	return natstest.Current.Single(t, "jetstream { store_dir: $STORE_DIR, max_file_store: 16MB }")
}

// The release keeps room for a snapshot of its history, which the copy takes.
func TestAStoreThatTheReleaseHasFilledIsMigrated(t *testing.T) {
	s := stored{dir: t.TempDir()}.on(smallNATS(t).URL())
	old := s.serve(t, buildRelease(t))
	offset := fill(t, old, keyedTopic)
	s.Histories = map[string]historyPage{keyedTopic: readHistory(t, old, keyedTopic)}
	stop(t, old)
	g := s.serve(t, gt.Binary(t))
	findHistories(t, g, s, 0)
	if last := readHistory(t, g, keyedTopic).Offset; last != offset || offset < 100 {
		t.Errorf("the history ends at %d of %d", last, offset)
	}
}

// The old snapshot is compressed, so this history takes little room until it is copied.
func TestWithoutRoomForTheCopyTheReleaseKeepsItsStore(t *testing.T) {
	release, source, file := buildRelease(t), stored{dir: t.TempDir()}, filepath.Join(t.TempDir(), "backup.jsonl")
	old := source.serve(t, release)
	for range 400 {
		publish(t, old, clearedTopic, ballast)
	}
	publish(t, old, keyedTopic, "kept")
	stop(t, old)
	succeed(t, source.backup(release, file))
	s := source.on(smallNATS(t).URL())
	run(t, release, append([]string{"restore", file}, s.flags...)...)

	refuse(t, s.command(gt.Binary(t)), "the store is full", "a second copy")
	old = s.serve(t, release)
	callAPI(t, old, "DELETE", "/api/history/"+clearedTopic, "")
	s.Histories = map[string]historyPage{keyedTopic: readHistory(t, old, keyedTopic), clearedTopic: readHistory(t, old, clearedTopic)}
	stop(t, old)
	findHistories(t, s.serve(t, gt.Binary(t)), s, 0)
}

// The history is so small that it drops publications and forgets topics and keys all the time.
func TestEveryPositionGetsTheReleasesAnswer(t *testing.T) {
	release := buildRelease(t)
	for seed := range uint64(4) {
		s, random := stored{dir: t.TempDir()}, mathrand.New(mathrand.NewPCG(seed, 0))
		old := s.serve(t, release, "--history-size", "5", "--max-history-bytes", "40KiB", "--fsync", "interval")
		live := old.Stream("/events?topic=chat.0&topic=chat.1&topic=chat.2")
		var eventIDs, questions []string
		var reading sync.WaitGroup
		reading.Go(func() {
			for event, ok := live.TryNext(); ok; event, ok = live.TryNext() {
				eventIDs = append(eventIDs, event.ID)
			}
		})
		for i := range 2000 {
			topic := fmt.Sprint("chat.", random.IntN(1+random.IntN(300)))
			if random.IntN(20) == 0 {
				callAPI(t, old, "DELETE", "/api/history/"+topic, "")
				continue
			}
			var key []string
			if random.IntN(4) == 0 {
				key = []string{"Idempotency-Key", fmt.Sprint(i)}
			}
			// With an odd seed, the log passes the size at which it gets a snapshot.
			at := decode[historyPage](t, publish(t, old, topic, strings.Repeat("x", random.IntN(200+int(seed%2)*6000)), key...))
			questions = append(questions, fmt.Sprintf("/api/history/%s?epoch=%s&after=%d", topic, at.Epoch, at.Offset))
		}
		publish(t, old, "chat.0", "last")
		live.Close()
		reading.Wait()

		ask := func(g *gt.Process) (answers []string) {
			for _, question := range questions {
				r := g.Admin("GET", question, "")
				page := decode[historyPage](t, r.Body)
				answers = append(answers, fmt.Sprintf("%s: %d %s %d %v %s", question, r.Status, page.Epoch, page.Offset, page.Complete, page.Publications))
			}
			for _, id := range eventIDs[:len(eventIDs)-1] {
				stream, events := g.Stream("/events?topic=chat.0&topic=chat.1&topic=chat.2", "Last-Event-ID", id), []string{id}
				for event := stream.Next(); !strings.Contains(event.Data, "last"); event = stream.Next() {
					events = append(events, event.Name+event.Data)
				}
				stream.Close()
				slices.Sort(events) // order is promised within a topic only
				answers = append(answers, fmt.Sprint(events))
			}
			return answers
		}
		want := ask(old)
		old.Kill()
		got := ask(s.serve(t, gt.Binary(t)))
		for i := range want {
			if got[i] != want[i] {
				t.Fatalf("seed %d:\n got %.500s\nwant %.500s", seed, got[i], want[i])
			}
		}
		for _, outcome := range []string{": 410 ", " true [map", " false [", "gap{"} {
			if !slices.ContainsFunc(want, func(answer string) bool { return strings.Contains(answer, outcome) }) {
				t.Errorf("with seed %d, no answer has %q", seed, outcome)
			}
		}
	}
}
