package login

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const (
	mainStream = "signalbox_revocations"
	copyStream = "signalbox_revocations_copy"
)

// secured has the flags of a gateway that stores nothing but revocations.
var secured = []string{"--enable-jwt-auth", "--jwt-secret", secret, "--protocols", "signal"}

func revoke(t *testing.T, g *gt.Target, users ...string) {
	t.Helper()
	for _, user := range users {
		callAPI(t, g, "POST /api/disconnect", fmt.Sprintf(`{"user":%q,"revoke":true}`, user), 200)
	}
}

// expectRevoked checks that exactly these of ann, bob, cat and dan are refused.
func expectRevoked(t *testing.T, when string, g *gt.Target, want string) {
	t.Helper()
	var got []string
	for _, user := range []string{"ann", "bob", "cat", "dan"} {
		conn, status, err := gt.TryDial("ws://"+g.Addr+tokenOf(user, time.Time{}).in("/signal"), nil)
		if err == nil {
			_ = conn.CloseNow()
		} else if status == 401 {
			got = append(got, user)
		}
	}
	if strings.Join(got, " ") != want {
		t.Errorf("%s: %v are refused, want %s", when, got, want)
	}
}

// revokedStore returns a data directory in which ann, bob and cat are revoked, and dan no longer is.
func revokedStore(t *testing.T, end func(*gt.Process)) string {
	dir := filepath.Join(t.TempDir(), "data")
	p := gt.Spawn(t, dir, secured...)
	revoke(t, p.Target, "ann", "dan", "bob", "cat")
	callAPI(t, p.Target, "DELETE /api/revocations/dan", "", 200)
	end(p)
	return dir
}

func terminate(p *gt.Process) { p.Terminate() }

// flipBit damages the last record of a user, at a distance from the start of its body.
func flipBit(t *testing.T, dir, stream, user string, distance int) {
	t.Helper()
	flipBitAt(t, dir, stream, fmt.Sprintf(`{"user":%q`, user), distance)
}

// flipBitAt changes one bit in a stream's file, in place, at a distance from the last place that has a text.
func flipBitAt(t *testing.T, dir, stream, text string, distance int) {
	t.Helper()
	files, _ := filepath.Glob(filepath.Join(dir, "jetstream", "*", "streams", stream, "msgs", "*.blk"))
	for _, name := range files {
		data := must(os.ReadFile(name))
		at := bytes.LastIndex(data, []byte(text))
		if at < 0 {
			continue
		}
		file := must(os.OpenFile(name, os.O_WRONLY, 0))
		defer file.Close()
		must(file.WriteAt([]byte{data[at+distance] ^ 1}, int64(at+distance)))
		return
	}
	t.Fatalf("stream %s has no record with %s", stream, text)
}

// Distances for flipBit. The record's header lies between its subject and its body.
const (
	inName    = len(`{"user":"`)
	inSubject = -60
)

func TestAFlippedBitAdmitsNoRevokedUser(t *testing.T) {
	t.Parallel()
	// After a stop JetStream passes over the record. After a kill it cuts the file off there.
	for ending, end := range map[string]func(*gt.Process){"stopped": terminate, "killed": (*gt.Process).Kill} {
		for place, distance := range map[string]int{"name": inName, "subject": inSubject} {
			t.Run(ending+"/"+place, func(t *testing.T) {
				t.Parallel()
				dir := revokedStore(t, end)
				// Each stream must have been made whole, to make up for the other in the next round.
				for _, stream := range []string{mainStream, copyStream, mainStream} {
					flipBit(t, dir, stream, "bob", distance)
					p := gt.Spawn(t, dir, secured...)
					expectRevoked(t, "with damage in "+stream, p.Target, "ann bob cat")
					if !strings.Contains(p.Logs(), "a stream of revocations is damaged") {
						t.Errorf("the damage in %s is not in the log:\n%s", stream, p.Logs())
					}
					end(p)
				}
			})
		}
	}
}

func TestABitThatFlipsWhileTheGatewayRunsAdmitsNoRevokedUser(t *testing.T) {
	t.Parallel()
	dir := revokedStore(t, terminate)
	p := gt.Spawn(t, dir, secured...)
	flipBit(t, dir, mainStream, "bob", inName)
	revoke(t, p.Target, "dan")
	expectRevoked(t, "while it runs", p.Target, "ann bob cat dan")
	p.Terminate()
	expectRevoked(t, "at the next start", gt.Spawn(t, dir, secured...).Target, "ann bob cat dan")
}

// command runs a command of the binary that is to end by itself.
func command(t *testing.T, args ...string) (output string, err error) {
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, gt.Binary(t), args...).CombinedOutput()
	return string(out), err
}

// restored runs a gateway on what a backup saves of a data directory.
func restored(t *testing.T, dir string, backupFlags ...string) *gt.Process {
	t.Helper()
	file, fresh := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "data")
	for _, args := range [][]string{append([]string{"backup", "--data-dir", dir, file}, backupFlags...), {"restore", "--data-dir", fresh, file}} {
		if out, err := command(t, args...); err != nil {
			t.Fatalf("%s: %v\n%s", args[0], err, out)
		}
	}
	return gt.Spawn(t, fresh, secured...)
}

func TestABackupHasARevocationWhoseRecordIsDamaged(t *testing.T) {
	t.Parallel()
	dir := revokedStore(t, terminate)
	flipBit(t, dir, mainStream, "bob", inName)
	expectRevoked(t, "after a restore", restored(t, dir).Target, "ann bob cat")
}

func TestABackupWithMoreRevocationsThanDescriptorsIsRestored(t *testing.T) {
	t.Parallel()
	const count = 2500
	var text bytes.Buffer
	w := must(backup.NewWriter(&text, 1, time.Now()))
	err := w.LastNode(1)
	for i := range count {
		err = errors.Join(err, w.Revocation(backup.Revocation{User: fmt.Sprint(i), Before: time.Now()}))
	}
	must(w.Close())
	file, dir := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "data")
	if err := errors.Join(err, os.WriteFile(file, text.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	restore := exec.Command("sh", "-c", `ulimit -n 256 && exec "$0" "$@"`, gt.Binary(t), "restore", "--data-dir", dir, file)
	if out, err := restore.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	flipBit(t, dir, mainStream, "7", inName)
	if got := gt.Spawn(t, dir, secured...).Metric("signalbox_revocations"); got != count {
		t.Errorf("%v users are revoked", got)
	}
}

func TestAnUnreadablePollingSubscriberIsLogged(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	p := gt.Spawn(t, dir)
	for _, id := range []string{"first", "second", "third"} {
		gt.Poller{Target: p.Target, ID: id}.Post(`{"type":"subscribe","topics":["t"]}`)
	}
	p.Terminate()
	flipBitAt(t, dir, "signalbox_subscribers", `"id":"second"`, len(`"id":"`))
	p = gt.Spawn(t, dir)
	if got := p.Metric("signalbox_polling_subscribers"); got != 2 || !strings.Contains(p.Logs(), "1 of the 3 records") {
		t.Errorf("%v subscribers are left:\n%s", got, p.Logs())
	}
}

func TestWithoutAWholeCopyTheStartFailsAndItsAdviceKeepsTheIntactRevocations(t *testing.T) {
	t.Parallel()
	for name, spoilCopy := range map[string]func(t *testing.T, dir string){
		"a damaged copy": func(t *testing.T, dir string) { flipBit(t, dir, copyStream, "bob", inName) },
		"no copy": func(t *testing.T, dir string) {
			for _, name := range []string{copyStream + ".mark", "jetstream/$G/streams/" + copyStream} {
				if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
					t.Fatal(err)
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := revokedStore(t, terminate)
			flipBit(t, dir, mainStream, "bob", inName)
			spoilCopy(t, dir)
			for range 2 {
				if out, err := command(t, gt.ServeArgs(dir, secured...)...); err == nil || !strings.Contains(out, "--skip-damaged") {
					t.Fatalf("the start: %v\n%s", err, out)
				}
			}
			if out, err := command(t, "backup", "--data-dir", dir, "-"); err == nil {
				t.Errorf("a backup has left out a revocation unasked:\n%s", out)
			}
			expectRevoked(t, "after a restore", restored(t, dir, "--skip-damaged").Target, "ann cat")
		})
	}
}

func TestDeletingTheMarksDropsNothing(t *testing.T) {
	t.Parallel()
	dir := revokedStore(t, terminate)
	deleteMarks := func() {
		for _, mark := range must(filepath.Glob(filepath.Join(dir, "*.mark"))) {
			if err := os.Remove(mark); err != nil {
				t.Fatal(err)
			}
		}
	}
	deleteMarks()
	p := gt.Spawn(t, dir, secured...)
	expectRevoked(t, "without the marks", p.Target, "ann bob cat")
	p.Terminate()
	deleteMarks()
	expectRevoked(t, "in a backup without the marks", restored(t, dir).Target, "ann bob cat")
}

func TestARevocationThatNATSLosesIsStoredAgain(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	start := func() *gt.Process { return gt.Spawn(t, t.TempDir(), append(secured, "--nats-url", nats.URL())...) }
	first := start()
	revoke(t, first.Target, "ann", "bob")
	stream := must(must(jetstream.New(nats.Connect())).Stream(t.Context(), mainStream))
	if err := stream.DeleteMsg(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	second := start()
	expectRevoked(t, "on a node that starts after a record has gone", second.Target, "ann bob")
	if !strings.Contains(second.Logs(), "the store has lost revocations") {
		t.Errorf("the loss is not in the log:\n%s", second.Logs())
	}
	second.Kill()

	// Both streams lose their ends, so only the running node knows of cat.
	rollBack := nats.Checkpoint(0)
	gt.Eventually(t, "cat is revoked", func() bool {
		return first.Admin("POST", "/api/disconnect", `{"user":"cat","revoke":true}`).Status == 200
	})
	rollBack()
	gt.Eventually(t, "the node has dealt with the loss", func() bool {
		return strings.Contains(first.Logs(), "NATS has lost writes") && first.Admin("GET", "/readyz", "").Status == 200
	})
	expectRevoked(t, "on the node that ran meanwhile", first.Target, "ann bob cat")
	expectRevoked(t, "on a later node", start().Target, "ann bob cat")
}
