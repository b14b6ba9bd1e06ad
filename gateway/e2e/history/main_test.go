package history

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var baseline = flag.String("baseline", "", "another signalbox binary, which the benchmarks also measure")

func TestMain(m *testing.M) { gt.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// build is a signalbox binary.
type build struct{ name, path string }

func current(t testing.TB) build { return build{"current", gt.Binary(t)} }

// builds returns the current binary, and then the baseline if there is one.
func builds(t testing.TB) []build {
	if *baseline == "" {
		return []build{current(t)}
	}
	return []build{current(t), {"baseline", *baseline}}
}

// runEach runs a benchmark, which does its work once whatever b.N is, for each binary.
func runEach(b *testing.B, name string, benchmark func(*testing.B, build)) {
	for _, binary := range builds(b) {
		b.Run(name+"/"+binary.name, func(b *testing.B) {
			b.ReportMetric(0, "ns/op")
			benchmark(b, binary)
		})
	}
}

// node is a gateway in a process of its own.
type node struct {
	*gt.Process
	t testing.TB
}

// start runs a gateway whose collector has its default settings, whatever the test's own are.
func (b build) start(t testing.TB, dir string, flags ...string) node {
	t.Helper()
	cmd := exec.Command(b.path, gt.ServeArgs(dir, flags...)...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "GOGC=") || strings.HasPrefix(variable, "GOMEMLIMIT=")
	})
	return node{gt.SpawnCommand(t, cmd), t}
}

// startPair runs two nodes that know each other. Each has its own URL of the same NATS.
func (b build) startPair(t testing.TB, firstURL, secondURL string, flags ...string) (first, second node) {
	t.Helper()
	first = b.start(t, t.TempDir(), append([]string{"--nats-url", firstURL}, flags...)...)
	second = b.start(t, t.TempDir(), append([]string{"--nats-url", secondURL}, flags...)...)
	first.AwaitMetric("signalbox_cluster_nodes", 2)
	second.AwaitMetric("signalbox_cluster_nodes", 2)
	return first, second
}

func (n node) stop() {
	n.t.Helper()
	if code := n.Terminate(); code != 0 {
		n.t.Fatalf("exit code %d", code)
	}
}

// cpu returns the seconds of CPU that the node has used.
func (n node) cpu() float64 { return n.Metric("process_cpu_seconds_total") }

// settle waits until the node has done the work that publications leave behind.
func (n node) settle() {
	const interval, idle = 2 * time.Second, 0.05
	for before := n.cpu(); ; {
		time.Sleep(interval)
		now := n.cpu()
		if now-before <= idle {
			return
		}
		before = now
	}
}

// backEnd keeps its connections, as a real one does.
var backEnd = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}, Timeout: 4 * gt.Patience}

// tryPublish calls /api/publish, from any goroutine.
func (n node) tryPublish(body string) error {
	response, err := backEnd.Post("http://"+n.Admins[0]+"/api/publish", "application/json", strings.NewReader(body))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("publishing: %s: %.300s", response.Status, answer)
	}
	return err
}

func (n node) publish(topic, data string) {
	n.t.Helper()
	must(n.t, n.tryPublish(item(topic, data)))
}

func item(topic, data string) string { return `{"topic":"` + topic + `","data":"` + data + `"}` }

// traffic is publications that go to the topics prefix0, prefix1 and so on in turn.
type traffic struct {
	prefix  string
	topics  int
	size    int // of each one's data
	array   int // publications in a call; with 1 the call has no array
	callers int
}

// marker is in each publication of a traffic once, and in no envelope or event id.
const marker = "#"

func (tr traffic) topic(i int) string { return fmt.Sprint(tr.prefix, i%tr.topics) }

func (tr traffic) body(call int) string {
	data := marker + strings.Repeat("x", tr.size-len(marker))
	if tr.array == 1 {
		return item(tr.topic(call), data)
	}
	items := make([]string, tr.array)
	for i := range items {
		items[i] = item(tr.topic(call*tr.array+i), data)
	}
	return "[" + strings.Join(items, ",") + "]"
}

// send publishes count publications of a traffic, and returns when all are acknowledged.
func (n node) send(tr traffic, count int) {
	n.t.Helper()
	bodies := make([]string, max(1, tr.topics/tr.array)) // after these the topics repeat
	for i := range bodies {
		bodies[i] = tr.body(i)
	}
	parallel(n.t, tr.callers, count/tr.array, func(call int) error { return n.tryPublish(bodies[call%len(bodies)]) })
}

// parallel has some goroutines share the jobs from 0 to count-1.
func parallel(t testing.TB, workers, count int, job func(int) error) {
	t.Helper()
	var next atomic.Int64
	var running sync.WaitGroup
	errs := make([]error, workers)
	for w := range workers {
		running.Go(func() {
			for i := int(next.Add(1)) - 1; i < count && errs[w] == nil; i = int(next.Add(1)) - 1 {
				errs[w] = job(i)
			}
		})
	}
	running.Wait()
	for _, err := range errs {
		must(t, err)
	}
}

// page is an answer of /api/history.
type page struct {
	Epoch        string
	Offset       int
	Complete     bool
	Publications []struct {
		Offset int
		Data   string
	}
}

// tryRead calls /api/history, from any goroutine.
func (n node) tryRead(topic, query string) (p page, err error) {
	response, err := gt.TryDo(http.MethodGet, "http://"+n.Admins[0]+"/api/history/"+topic+"?"+query, "")
	if err != nil {
		return p, err
	}
	if response.Status != http.StatusOK {
		return p, fmt.Errorf("reading %s: status %d: %.300s", topic, response.Status, response.Body)
	}
	err = json.Unmarshal([]byte(response.Body), &p)
	return p, err
}

func (n node) read(topic, query string) page {
	n.t.Helper()
	p, err := n.tryRead(topic, query)
	must(n.t, err)
	return p
}
