//go:build soak

package release

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const releaseCommit = "fa89942"

var (
	releaseBinary = flag.String("release", "", "the released signalbox; by default it is built from git history")
	update        = flag.Bool("update", false, "have the release write the data directory and the backup in testdata again")
)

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
			dir := t.TempDir()
			g := serve(t, release, dir)
			storeAll(t, g, func() bool { return logOnDisk(t, dir) < ballastBytes/2 })
			end(t, g)
			findAllAndWriteOn(t, dir)
		})
		t.Run("external NATS, "+name, func(t *testing.T) {
			nats := natstest.Cluster(t)
			g := serve(t, release, t.TempDir(), "--nats-url", nats.URL())
			storeAll(t, g, func() bool { return logInNATS(t, nats) < ballastBytes/2 })
			end(t, g)
			findAllAndWriteOn(t, t.TempDir(), "--nats-url", nats.URL())
		})
	}

	t.Run("backup", func(t *testing.T) {
		dir, file := t.TempDir(), filepath.Join(t.TempDir(), "backup.jsonl")
		g := serve(t, release, dir)
		storeAll(t, g, func() bool { return logOnDisk(t, dir) < ballastBytes/2 })
		stop(t, g)
		if *update {
			file = backupFile
			run(t, "tar", "--owner=0", "--group=0", "--numeric-owner", "-czf", dataArchive, "-C", dir, ".")
		}
		run(t, release, "backup", "--data-dir", dir, file)
		for _, flags := range [][]string{nil, {"--nats-url", natstest.Single(t).URL()}} {
			restored := t.TempDir()
			run(t, gt.Binary(t), append([]string{"restore", "--data-dir", restored, file}, flags...)...)
			findAllAndWriteOn(t, restored, flags...)
		}
	})
}

// ballastBytes of changes make the release take a snapshot and drop its log.
const ballastBytes = 5 << 20

// storeAll writes what findAll looks for. trimmed reports whether the document's
// log has been dropped for a snapshot.
func storeAll(t *testing.T, g *gt.Process, trimmed func() bool) {
	write(t, g, "PUT", "/early", `{"kept":[1,2.50,null,"é😀"],"big":12345678901234567890,"replaced":"old","deleted":1}`)
	const pieces = 80
	for range pieces {
		write(t, g, "PUT", "/ballast", `"`+strings.Repeat("x", ballastBytes/pieces)+`"`)
	}
	gt.Eventually(t, "a snapshot has replaced the log", trimmed)
	write(t, g, "DELETE", "/ballast", "")
	write(t, g, "DELETE", "/early/deleted", "")
	write(t, g, "PUT", "/early/replaced", `"new"`)
	write(t, g, "PUT", "/late/a%20b", `{"c":true}`)

	// Pipelined sends are stored in atomic batches, and single ones without.
	seed := g.Dial("/seed")
	defer seed.Conn.CloseNow()
	for queue, length := range queueLengths {
		for nonce := range length {
			seed.Send(`{"type":"send","message":%s}`, seedMessage(queue, nonce))
		}
		for range length {
			seed.Expect(accepted)
		}
	}

	for id, topics := range subscribers {
		for _, topic := range topics {
			gt.Poller{Target: g.Target, ID: id}.Post(fmt.Sprintf(`{"type":"subscribe","topics":[%q]}`, topic))
		}
	}
}

// logOnDisk returns the size of the files of the document's log.
func logOnDisk(t *testing.T, dir string) (bytes int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, "signalbox_document") {
			if info, err := entry.Info(); err == nil { // the server removes files meanwhile
				bytes += info.Size()
			}
		}
		return nil
	})
	if bytes == 0 {
		t.Fatal("the document's log is not in the data directory")
	}
	return bytes
}

func logInNATS(t *testing.T, nats *natstest.NATS) uint64 {
	conn := nats.Connect()
	defer conn.Close()
	js, err := jetstream.New(conn)
	check(t, err)
	stream, err := js.Stream(t.Context(), "signalbox_document")
	check(t, err)
	return stream.CachedInfo().State.Bytes
}
