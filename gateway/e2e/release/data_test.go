package release

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// The archive keeps the empty folders that git would drop.
const (
	dataArchive = "testdata/data.tar.gz"
	backupFile  = "testdata/backup.jsonl"
	answersFile = "testdata/answers.json"
)

// lifetime is that of everything stored that expires, since it counts from the day when the data was written.
const lifetime = 50 * 365 * 24 * time.Hour

// answers is what the release said of the data that it stored, where that differs from one run to the next.
type answers struct {
	Histories map[string]historyPage `json:"histories"`
	// EventID is that of the first publication on keyedTopic.
	EventID     string       `json:"eventId"`
	Revocations []revocation `json:"revocations"`
}

// stored is a store that the release wrote, or one restored from the release's backup.
type stored struct {
	answers
	dir      string
	flags    []string
	restored bool
}

func releasedAnswers(t *testing.T) answers { return decode[answers](t, read(t, answersFile)) }

// releasedDirectory returns a copy of the data directory that the release wrote.
func releasedDirectory(t *testing.T) stored {
	dir := t.TempDir()
	run(t, "tar", "-xzf", dataArchive, "-C", dir)
	return stored{answers: releasedAnswers(t), dir: dir}
}

// releasedNATS returns the same data on an external server.
func releasedNATS(t *testing.T) (stored, *natstest.NATS) {
	s, server := releasedDirectory(t), natstest.Single(t)
	server.Load(s.dir)
	return s.on(server.URL()), server
}

// on returns s as it is reached through url.
func (s stored) on(url string) stored {
	s.flags = []string{"--nats-url", url}
	return s
}

func (s stored) command(binary string, flags ...string) *exec.Cmd {
	kept := []string{"--polling-expiry", lifetime.String(), "--history", "chat.*", "--history-ttl", lifetime.String()}
	return exec.Command(binary, gt.ServeArgs(s.dir, slices.Concat(s.flags, kept, flags)...)...)
}

func (s stored) serve(t *testing.T, binary string, flags ...string) *gt.Process {
	t.Helper()
	return gt.SpawnCommand(t, s.command(binary, flags...))
}

// backup returns the command that saves s in file.
func (s stored) backup(binary, file string, flags ...string) *exec.Cmd {
	return exec.Command(binary, slices.Concat([]string{"backup", "--data-dir", s.dir, file}, s.flags, flags)...)
}

func TestTheReleasesDataDirectoryOpensWhole(t *testing.T) {
	t.Parallel()
	findAllAndWriteOn(t, releasedDirectory(t))
}

func TestTheReleasesBackupRestoresWhole(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, gt.Binary(t), "restore", "--data-dir", dir, backupFile)
	findAllAndWriteOn(t, stored{answers: releasedAnswers(t), dir: dir, restored: true})
}

// What the release stored. The document's "early" is in a snapshot only, and
// the rest in the changes after it.
const document = `{"early":{"kept":[1,2.50,null,"é😀"],"big":12345678901234567890,"replaced":"new"},"late":{"a b":{"c":true}}}`

const deletedQueue = "deleted"

var (
	queueLengths = map[string]int{"first": 3, "a queue.with *odd> characters é": 1, "long": 300}
	subscribers  = map[string][]string{"one": {"room"}, "a subscriber.é": {"room", "another room.*"}}
)

func seedMessage(queue string, nonce int) string {
	return fmt.Sprintf(`{"queueId":%q,"nonce":%d,"signature":"s","content":"message %[2]d","contentIV":"iv"}`, queue, nonce)
}

const accepted = `{"type":"response","response":{"status":true}}`

// findAllAndWriteOn runs today's binary on what the release stored, adds to each
// kind of data, and finds the old and the new after a restart.
func findAllAndWriteOn(t *testing.T, s stored) {
	t.Helper()
	g := s.serve(t, gt.Binary(t), withTokens...)
	findOwnedSubscriber(t, g)
	findRevocations(t, g, s.Revocations)
	revoke(t, g, `{"user":"today","revoke":true}`)
	stop(t, g)

	g = s.serve(t, gt.Binary(t))
	findAll(t, g, document, 0, subscribers)
	findHistories(t, g, s, 0)
	if !s.restored { // a backup holds neither epochs nor idempotency keys
		findPositions(t, g, s.answers)
	}

	for topic := range s.Histories {
		publish(t, g, topic, "today")
	}
	write(t, g, "PUT", "/today", `"written"`)
	seed := g.Dial("/seed")
	for queue, length := range queueLengths {
		seed.Send(`{"type":"send","message":%s}`, seedMessage(queue, length-1))
		if answer := seed.Read(); !strings.Contains(answer, "is taken") {
			t.Errorf("the last nonce of %q could be used again: %s", queue, answer)
		}
		seed.Send(`{"type":"send","message":%s}`, seedMessage(queue, length))
		seed.Expect(accepted)
	}
	_ = seed.Conn.CloseNow()
	more := map[string][]string{}
	for id, topics := range subscribers {
		gt.Poller{Target: g.Target, ID: id}.Post(`{"type":"subscribe","topics":["today"]}`)
		more[id] = append([]string{"today"}, topics...)
	}
	stop(t, g)

	g = s.serve(t, gt.Binary(t))
	findAll(t, g, `{"today":"written",`+document[1:], 1, more)
	findHistories(t, g, s, 1)
	stop(t, g)

	g = s.serve(t, gt.Binary(t), withTokens...)
	findRevocations(t, g, s.Revocations, "today")
	stop(t, g)
	succeed(t, s.backup(gt.Binary(t), filepath.Join(t.TempDir(), "backup.jsonl")))
}

// findAll checks the document, every message of the queues, which have grown by
// added, and that each subscriber gets its topics without subscribing again.
func findAll(t *testing.T, g *gt.Process, document string, added int, subscribers map[string][]string) {
	t.Helper()
	gt.EqualJSON(t, g.Do("GET", "/icepeak", "").Body, document)

	seed := g.Dial("/seed")
	defer seed.Conn.CloseNow()
	for queue, length := range queueLengths {
		seed.Send(`{"type":"subscribe","queueId":%q}`, queue)
		seed.Expect(accepted)
		for nonce := range length + added {
			seed.Expect(`{"type":"event","event":{"type":"new","message":%s}}`, seedMessage(queue, nonce))
		}
		seed.Expect(`{"type":"event","event":{"type":"wait","queueId":%q}}`, queue)
	}
	seed.Send(`{"type":"subscribe","queueId":%q}`, deletedQueue)
	seed.Expect(accepted)
	seed.Expect(`{"type":"event","event":{"type":"wait","queueId":%q}}`, deletedQueue)

	g.AwaitMetric("signalbox_polling_subscribers", float64(len(subscribers)+1)) // and ownedSubscriber
	for id, topics := range subscribers {
		for _, topic := range topics {
			note := "for " + id + " in " + topic
			publish(t, g, topic, note)
			if events := fmt.Sprint(gt.Poller{Target: g.Target, ID: id}.Poll("")); !strings.Contains(events, note) {
				t.Errorf("the subscriber %q has lost the topic %q: %s", id, topic, events)
			}
		}
	}
}

func write(t *testing.T, g *gt.Process, method, path, value string) {
	t.Helper()
	if r := g.Do(method, "/icepeak"+path, value); r.Status != http.StatusAccepted {
		t.Fatalf("%s %s: %+v", method, path, r)
	}
}

func stop(t *testing.T, g *gt.Process) {
	t.Helper()
	if code := g.Terminate(); code != 0 {
		t.Fatalf("the gateway exited with %d:\n%s", code, g.Logs())
	}
}
