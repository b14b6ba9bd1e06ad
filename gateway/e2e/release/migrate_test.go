package release

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// steps are the requests of a migration, in their order, by a text that first occurs in each. The release can use the
// store until the fence has been stored.
var steps = []struct {
	name, request string
	fenced        bool
}{
	{"taking its turn", "PUB signalbox.meta.note.migration", false},
	{"reading the old history", "DIRECT.GET.signalbox_history_snapshots", false},
	{"creating a stream", "CREATE.signalbox_history0_pages", false},
	{"discarding an earlier attempt", discarding, false},
	{"writing a page", "_pages.page ", false},
	{"committing a partition", "_snapshots.manifest _INBOX", false},
	{"committing the last partition", "PUB signalbox.history2_snapshots.manifest", false},
	{"fencing the old log", fencing, false},
	{"finishing its turn", "\r\ncopied\r\n", true},
	{"closing the old log", "UPDATE.signalbox_history ", true},
	{"emptying the old log", "PURGE.signalbox_history ", true},
	{"emptying the old snapshots", "PURGE.signalbox_history_snapshots", true},
	{"raising the format", "UPDATE.signalbox_meta", true},
}

const (
	discarding = "PURGE.signalbox_history0_pages" // of keyedTopic's partition
	fencing    = "PUB signalbox.history.fence"
	ready      = "Signalbox is ready."
)

func awaitOutput(t *testing.T, child *gt.Child, text string) {
	t.Helper()
	gt.Eventually(t, "the output has "+text, func() bool { return child.Exited() || strings.Contains(child.Logs(), text) })
	if child.Exited() {
		t.FailNow()
	}
}

// holdAt starts a node on server, and returns when it has sent a request that does not arrive until the relay is healed.
func holdAt(t *testing.T, s stored, server *natstest.NATS, request string) (*gt.Child, *relay.Relay) {
	t.Helper()
	if request == discarding {
		killAt(t, s, server, fencing)
	}
	link := relay.New(t, server.Addr(0))
	link.HoldFrom(request)
	node := gt.Launch(t, s.on("nats://"+link.Addr).command(gt.Binary(t)))
	gt.Eventually(t, fmt.Sprintf("the node sends %q", request), link.Holding)
	return node, link
}

func killAt(t *testing.T, s stored, server *natstest.NATS, request string) {
	t.Helper()
	node, link := holdAt(t, s, server, request)
	node.Kill()
	link.Cut()
}

func TestAMigrationOnNATSSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	for _, step := range steps {
		t.Run(step.name, func(t *testing.T) {
			t.Parallel()
			s, server := releasedNATS(t)
			killAt(t, s, server, step.request)
			g := s.serve(t, gt.Binary(t))
			findHistories(t, g, s, 0)
			findPositions(t, g, s.answers)
			wantOldStreamsEmpty(t, server)
		})
	}
}

// The request that was held arrives when another node has migrated the store, and has stored more.
func TestANodeThatStallsInAMigrationHarmsNothingWhenItGoesOn(t *testing.T) {
	t.Parallel()
	for _, step := range steps {
		t.Run(step.name, func(t *testing.T) {
			t.Parallel()
			s, server := releasedNATS(t)
			stalled, link := holdAt(t, s, server, step.request)
			stalled.Pause() // or it would dial again
			g := s.serve(t, gt.Binary(t))
			for topic := range s.Histories {
				publish(t, g, topic, "today")
			}
			link.Heal()
			stalled.Resume()
			gt.Eventually(t, "the node serves, or has waited too long for NATS", func() bool {
				return strings.Contains(stalled.Logs(), ready) || stalled.Exited() && strings.Contains(stalled.Logs(), "unavailable")
			})
			findHistories(t, g, s, 1)
			g.Kill()
			stalled.Kill()

			g = s.serve(t, gt.Binary(t))
			findHistories(t, g, s, 1)
			findPositions(t, g, s.answers)
		})
	}
}

func TestNodesThatStartAtOnceMigrateOnce(t *testing.T) {
	t.Parallel()
	s, server := releasedNATS(t)
	fences, err := server.Connect().SubscribeSync("signalbox.history.fence")
	check(t, err)
	var nodes []*gt.Child
	for range 3 {
		nodes = append(nodes, gt.Launch(t, s.command(gt.Binary(t))))
	}
	for _, node := range nodes {
		awaitOutput(t, node, ready)
	}
	if count, _, _ := fences.Pending(); count != 1 {
		t.Errorf("%d nodes have copied the history", count)
	}
	for _, node := range nodes {
		node.Kill()
	}
	findAllAndWriteOn(t, s)
}

func wantOldStreamsEmpty(t *testing.T, server *natstest.NATS) {
	t.Helper()
	js, err := jetstream.New(server.Connect())
	check(t, err)
	for _, name := range []string{"signalbox_history", "signalbox_history_snapshots"} {
		stream, err := js.Stream(t.Context(), name)
		check(t, err)
		if bytes := stream.CachedInfo().State.Bytes; bytes > 0 {
			t.Errorf("%s still holds %d bytes", name, bytes)
		}
	}
}

func TestTheOldStreamsMayBeDeletedUnderTheNodeThatMigratedThem(t *testing.T) {
	t.Parallel()
	s, server := releasedNATS(t)
	g := s.serve(t, gt.Binary(t))
	js, err := jetstream.New(server.Connect())
	check(t, err)
	check(t, js.DeleteStream(t.Context(), "signalbox_history"))
	check(t, js.DeleteStream(t.Context(), "signalbox_history_snapshots"))
	if g.Metric(`signalbox_store_bytes{stream="queues"}`) == 0 { // a scrape looks at every stream that the node uses
		t.Error("the store cannot be measured")
	}
	callAPI(t, g, "GET", "/readyz", "")
	g.Kill()
	findHistories(t, s.serve(t, gt.Binary(t)), s, 0)
}

// Each run starts on what the last has left, and is killed a little later than that.
func TestAMigrationOfADirectorySurvivesKills(t *testing.T) {
	t.Parallel()
	s := releasedDirectory(t)
	for delay := time.Duration(0); ; delay += delay/4 + time.Millisecond {
		node := gt.Launch(t, s.command(gt.Binary(t)))
		for !strings.Contains(node.Logs(), "migrating the store") && !strings.Contains(node.Logs(), ready) && !node.Exited() {
			time.Sleep(100 * time.Microsecond)
		}
		time.Sleep(delay)
		exited := node.Exited()
		node.Kill()
		if exited {
			t.Fatal("the gateway did not start")
		}
		if strings.Contains(node.Logs(), ready) {
			break
		}
	}
	findAllAndWriteOn(t, s)
}

func TestAGatewayWithoutHistoryMigratesItToo(t *testing.T) {
	t.Parallel()
	for _, protocols := range []string{"signal", "icepeak"} { // the first needs no store
		s := releasedDirectory(t)
		stop(t, gt.Spawn(t, s.dir, "--protocols", protocols))
		if format := read(t, filepath.Join(s.dir, "format")); format != "2\n" {
			t.Errorf("with %s, the directory has the format %q", protocols, format)
		}
		for name, content := range files(t, s.dir) {
			if strings.Contains(name, "/signalbox_history/") && strings.Contains(content, idempotencyKeys[1]) {
				t.Errorf("%s still has a publication", name)
			}
		}
		// Publications may have gone unstored meanwhile, so an old id gets a gap before what is kept.
		stream := s.serve(t, gt.Binary(t)).Stream("/events?topic="+keyedTopic, "Last-Event-ID", s.EventID)
		if event := stream.Next(); event.Name != "gap" {
			t.Errorf("with %s, an old event id got %+v", protocols, event)
		}
		stream.Expect(`{"topic":%q,"data":%q}`, keyedTopic, idempotencyKeys[1])
	}
}

// files returns the content of a data directory, without the indexes that JetStream writes at each stop.
func files(t *testing.T, dir string) map[string]string {
	all := map[string]string{}
	check(t, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && entry.Name() != "index.db" {
			all[name] = read(t, name)
		}
		return err
	}))
	return all
}

func TestABackupOfFormat1IsTheReleasesAndChangesNothing(t *testing.T) {
	t.Parallel()
	s, file := releasedDirectory(t), filepath.Join(t.TempDir(), "backup.jsonl")
	before := files(t, s.dir)
	succeed(t, s.backup(gt.Binary(t), file))
	if !maps.Equal(files(t, s.dir), before) {
		t.Error("the backup has changed the directory")
	}
	varying := regexp.MustCompile(`"(created|sha256)":"[^"]*"`)
	if got, want := read(t, file), read(t, backupFile); varying.ReplaceAllString(got, "") != varying.ReplaceAllString(want, "") {
		t.Errorf("the backup differs from the release's:\n%.3000s", got)
	}
}

func TestABackupInTheMiddleOfAMigrationIsWhole(t *testing.T) {
	t.Parallel()
	for _, request := range []string{"\r\ncopied\r\n", "UPDATE.signalbox_meta"} {
		s, server := releasedNATS(t)
		killAt(t, s, server, request)
		findHistoriesInABackup(t, s)
	}
}

func findHistoriesInABackup(t *testing.T, s stored, flags ...string) {
	t.Helper()
	file, restored := filepath.Join(t.TempDir(), "backup.jsonl"), stored{answers: s.answers, dir: t.TempDir(), restored: true}
	succeed(t, s.backup(gt.Binary(t), file, flags...))
	run(t, gt.Binary(t), "restore", "--data-dir", restored.dir, file)
	findHistories(t, restored.serve(t, gt.Binary(t)), restored, 0)
}

func TestARestoreLeavesAStoreOfFormat1AsItIs(t *testing.T) {
	t.Parallel()
	s := releasedDirectory(t)
	before := files(t, s.dir)
	refuse(t, exec.Command(gt.Binary(t), "restore", "--data-dir", s.dir, backupFile), "already holds data")
	if !maps.Equal(files(t, s.dir), before) {
		t.Error("the restore has changed the directory")
	}
}

func oldStream(dir, kind string) string {
	return filepath.Join(dir, "jetstream/$G/streams/signalbox_"+kind)
}

// damage changes a byte of the first record in a stream that has text.
func damage(t *testing.T, dir, kind, text string) {
	name := filepath.Join(oldStream(dir, kind), "msgs/1.blk")
	content := []byte(read(t, name))
	content[strings.Index(string(content), text)] ^= 1
	check(t, os.WriteFile(name, content, 0o600))
}

func TestAnUnreadableRecordOfFormat1ChangesEveryEpoch(t *testing.T) {
	t.Parallel()
	s, server := releasedNATS(t)
	_, err := server.Connect().Request("signalbox.history.log", []byte("\x01 unreadable"), gt.Patience)
	check(t, err)
	refuse(t, s.backup(gt.Binary(t), filepath.Join(t.TempDir(), "backup.jsonl")), "missing or unreadable", "--skip-damaged")
	findHistoriesInABackup(t, s, "--skip-damaged")

	g := s.serve(t, gt.Binary(t))
	s.restored = true
	for topic, page := range s.Histories {
		page.Complete = false // the record may have been about any topic
		s.Histories[topic] = page
	}
	findHistories(t, g, s, 0)
	if event := g.Stream("/events?topic="+keyedTopic, "Last-Event-ID", s.EventID).Next(); event.Name != "gap" {
		t.Errorf("an old event id got %+v", event)
	}
	if !strings.Contains(g.Logs(), "the store has lost history") {
		t.Error("the loss is not logged")
	}
}

func TestADamagedHistoryIsNotMigratedAndTheRestCanBeSaved(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(dir string){
		"an unreadable snapshot": func(dir string) { damage(t, dir, "history_snapshots", "S2sTwO") },
		"a lost log":             func(dir string) { check(t, os.RemoveAll(oldStream(dir, "history"))) },
	} {
		s := releasedDirectory(t)
		harm(s.dir)
		refuse(t, s.command(gt.Binary(t)), "the store is damaged", "--skip-damaged")
		if format := read(t, filepath.Join(s.dir, "format")); format != "1\n" {
			t.Errorf("with %s, the directory has the format %q", name, format)
		}
		file := filepath.Join(t.TempDir(), "backup.jsonl")
		succeed(t, s.backup(gt.Binary(t), file, "--skip-damaged"))
		if !strings.Contains(read(t, file), `{"message":`) {
			t.Errorf("with %s, the backup lacks the queues", name)
		}
	}
}

func TestALostEndThatAnOperatorAcceptsChangesEveryEpoch(t *testing.T) {
	t.Parallel()
	s := releasedDirectory(t)
	check(t, os.WriteFile(filepath.Join(s.dir, "signalbox_history.written"), fmt.Appendf(nil, "%020d\n", 1000), 0o600))
	s.restored = true
	findHistories(t, s.serve(t, gt.Binary(t)), s, 0)
}
