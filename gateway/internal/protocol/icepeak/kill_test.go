package icepeak_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// snapshotsWritten returns how many messages the store's stream of snapshots has acknowledged.
func snapshotsWritten(t *testing.T, dir string) (count int) {
	text, err := os.ReadFile(filepath.Join(dir, "signalbox_snapshots.mark"))
	if err == nil {
		_, err = fmt.Sscanf(string(text), "%d", &count)
	}
	if err != nil {
		t.Fatal(err)
	}
	return count
}

// Each small write has a key of its own, so no later one can hide its loss. The large ones span several messages
// of the log and bring on snapshots; every third kill comes as soon as a snapshot has begun to be stored.
func TestFiftyKillsLoseNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	const kills, writers, largeBytes = 50, 4, 1100 << 10
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	var acknowledged [1 + writers]atomic.Int64 // each writer's last; the first writes large values

	for kill := 0; ; kill++ {
		p := gt.Spawn(t, dir)
		var stored struct {
			Small map[string]bool
			Large struct {
				N    int64
				Text string
			}
		}
		if err := json.Unmarshal([]byte(expect(t, p.Target, 200, http.MethodGet, "", "")), &stored); err != nil {
			t.Fatal(err)
		}
		if n := acknowledged[0].Load(); stored.Large.N < n || n > 0 && len(stored.Large.Text) != largeBytes-2 {
			t.Fatalf("after kill %d: large write %d was acknowledged; found %d with %d bytes", kill, n, stored.Large.N, len(stored.Large.Text))
		}
		for w := 1; w <= writers; w++ {
			for n := range acknowledged[w].Load() {
				if !stored.Small[fmt.Sprint(w, "-", n+1)] {
					t.Fatalf("after kill %d: write %d of writer %d is lost", kill, n+1, w)
				}
			}
		}
		if kill == kills {
			t.Logf("%d small and %d large writes, %d messages of snapshots", len(stored.Small), stored.Large.N, snapshotsWritten(t, dir))
			return
		}

		snapshots, small := snapshotsWritten(t, dir), acknowledged[1].Load()+1+random.Int64N(10)
		var running sync.WaitGroup
		for w := range acknowledged {
			running.Go(func() { writeUntilKilled(t, p.Addr, w, largeBytes, &acknowledged[w]) })
		}
		for start := time.Now(); acknowledged[1].Load() < small || kill%3 == 1 && snapshotsWritten(t, dir) == snapshots; {
			time.Sleep(200 * time.Microsecond)
			if time.Since(start) > gt.Patience {
				t.Errorf("no progress:\n%s", p.Logs())
				break
			}
		}
		p.Kill()
		running.Wait()
		if t.Failed() {
			return
		}
	}
}

func writeUntilKilled(t *testing.T, addr string, writer, largeBytes int, acknowledged *atomic.Int64) {
	for {
		n := strconv.FormatInt(acknowledged.Load()+1, 10)
		path, body := fmt.Sprint("small/", writer, "-", n), "true"
		if writer == 0 {
			path, body = "large", `{"n":`+n+`,"text":`+filler(largeBytes)+`}`
		}
		r, err := gt.TryDo(http.MethodPut, "http://"+addr+"/icepeak/"+path, body)
		if err != nil {
			return
		}
		if r.Status != http.StatusAccepted {
			t.Errorf("PUT %s: %+v", path, r)
			return
		}
		acknowledged.Add(1)
	}
}
